package cli_test

import (
	"os"
	"os/exec"
	"slices"
	"strings"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/sheaf/sheaf/internal/testkit"
)

func init() {
	scriptCommands["mkdiskimage"] = mkdiskimage
	scriptCommands["loop"] = loop
}

// mkdiskimage FILE [PATH=FILE...] writes an OCI archive of an image that a host could
// boot from any filesystem, with an SELinux policy and these programs. It sets $SHEAF_INIT.
func mkdiskimage(ts *testscript.TestScript, _ bool, args []string) {
	mkbootable(ts, false, []string{args[0], "", ""}) // for its $SHEAF_INIT; the archive is replaced below
	files := slices.Concat(testkit.BootFiles(), testkit.Policy())
	for _, name := range []string{"loop", "xfs", "btrfs"} {
		files = append(files, testkit.File("usr/lib/modules/"+testkit.KernelVersion+"/"+name+".ko", testkit.FakeModule("name="+name)))
	}
	for _, arg := range args[1:] {
		path, source, _ := strings.Cut(arg, "=")
		files = append(files, testkit.File(path, ts.ReadFile(source)).Perm(0o755))
	}
	testkit.Image{Layers: [][]byte{testkit.Tar(files...)}}.Build().WriteArchive(scriptFataler{ts}, ts.MkAbs(args[0]))
}

// loop VARIABLE FILE puts a file and its partitions on a loop device until the script ends.
func loop(ts *testscript.TestScript, _ bool, args []string) {
	if _, err := os.Stat("/dev/loop-control"); err != nil {
		ts.Fatalf("this machine has no loop devices")
	}
	out, err := exec.Command("losetup", "--find", "--show", "--partscan", ts.MkAbs(args[1])).Output()
	ts.Check(err)
	device := strings.TrimSpace(string(out))
	ts.Defer(func() { _ = exec.Command("losetup", "--detach", device).Run() })
	_ = exec.Command("partx", "--add", device).Run() // for a kernel that reads no GPT
	ts.Setenv(args[0], device)
}
