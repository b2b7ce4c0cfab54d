package host

import (
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/storetest"
)

func TestWhatReturnedSurvivesAPowerCut(t *testing.T) {
	testkit.Need(t, "xfs_io")
	t.Setenv("SHEAF_INIT", testkit.FakeInit(t))
	root, boot := testkit.LoopFS(t, "xfs", 320<<20), testkit.LoopFS(t, "xfs", 320<<20)
	target, err := Inspect(root.Dir, boot.Dir, nil)
	testkit.Check(t, err)
	m := &machine{Host: &Host{Store: storetest.Open(t, root.Dir), Boot: boot.Dir}, t: t, target: target}
	cut := func(want string) {
		t.Helper()
		root.PowerCut(t)
		boot.PowerCut(t)
		testkit.Check(t, m.Store.Close())
		root.Remount(t)
		boot.Remount(t)
		m.Store = storetest.Open(t, root.Dir)
		m.wantVersions(want)
	}
	withXFS := testkit.File("usr/lib/modules/"+testkit.KernelVersion+"/xfs.ko", testkit.FakeModule("name=xfs"))
	m.install(bootable("1", withXFS))
	cut("1 - 1 -")
	m.stage(m.request(bootable("2", withXFS)))
	cut("1 2 1 -")
	m.edit("/etc/conf", "edited")
	m.reboot()
	cut("2 - 2 1")
	m.wantFile("/etc/conf", "edited")
	testkit.Check(t, m.Rollback(t.Context()))
	cut("2 - 1 2")
}
