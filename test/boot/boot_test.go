// Package boot_test is the quick proof that a VM boots: a real kernel and
// sheaf-init under QEMU, with an image of little more than busybox.
package boot_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

func TestSmallImageBootsAndKeepsItsChanges(t *testing.T) {
	kernel := testkit.KernelFiles(t)
	sheaf := testkit.NewSheaf(t, testkit.BuildPrograms(t))
	sheaf.LoadImage("small", kernel, testkit.BusyboxFiles(t), testkit.ProgramFiles(t, "mkfs.ext4", "sbin/mkfs.ext4"),
		[]testkit.Entry{testkit.File("srv/old/greeting", "from the image")})
	t.Setenv("SHEAF_MKFS_EXT4", "") // the guest formats its disk
	sheaf.CreateVM("one", "--image", "small", "--cpus", "1", "--memory", "256M", "--disk", "64M", "--karg", "quiet")

	console := sheaf.StartVM("one")
	console.Expect(`formatting "/dev/vda"`)
	console.Expect(testkit.BusyboxPrompt)
	console.Run("mv /srv/old /srv/new && echo ' and the guest' >> /srv/new/greeting")
	// Nothing has been synced, so the file survives only a clean shutdown.
	sheaf.Run("vm", "stop", "one", "--timeout", "10m")
	console.Wait()

	sheaf.Run("vm", "snapshot", "create", "one", "saved")
	sheaf.CreateVM("two", "--from-snapshot", "saved")
	sheaf.Run("rm", "small")
	sheaf.Run("prune", "--all")
	console = sheaf.StartVM("two")
	console.Expect(testkit.BusyboxPrompt)
	if got := console.Run("echo $(hostname; ls /srv /sys/class/net | grep -v :; cat /srv/new/greeting)"); got != "two new lo from the image and the guest" {
		t.Errorf("the clone says %q", got)
	}
	sheaf.Run("vm", "stop", "two", "--force")

	testkit.Check(t, os.WriteFile(filepath.Join(sheaf.Store, "uppers", "one", "upper.ext4"), make([]byte, 1<<20), 0o600))
	sheaf.StartVM("one").Wait()
	if list := sheaf.Run("vm", "ls", "--json"); !strings.Contains(list, "SHEAF-INIT-06") || !strings.Contains(list, "sheaf vm reset one") {
		t.Errorf("after a boot from a ruined disk:\n%s", list)
	}
}
