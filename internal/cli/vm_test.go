package cli_test

import (
	"debug/elf"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/sheaf/sheaf/internal/testkit"
)

func init() {
	scriptCommands["bootfiles"] = bootfiles
	scriptCommands["mkbootable"] = mkbootable
}

// fakeInit sets $SHEAF_INIT to a file that passes for sheaf-init.
func fakeInit(ts *testscript.TestScript) {
	ts.Setenv("SHEAF_INIT", ts.MkAbs("fake-init"))
	ts.Check(os.WriteFile(ts.Getenv("SHEAF_INIT"), testkit.FakeProgram(elf.PT_LOAD), 0o755))
}

// bootfiles DIR writes what makes an image look bootable. It sets $SHEAF_INIT.
func bootfiles(ts *testscript.TestScript, _ bool, args []string) {
	fakeInit(ts)
	for _, e := range testkit.BootFiles() {
		path := ts.MkAbs(filepath.Join(args[0], e.Name))
		ts.Check(os.MkdirAll(filepath.Dir(path), 0o755))
		ts.Check(os.WriteFile(path, e.Body, fs.FileMode(e.Mode)))
	}
}

// mkbootable FILE NAME TEXT writes an OCI archive of an image that looks
// bootable and holds that text. It sets $DIGEST and $SHEAF_INIT.
func mkbootable(ts *testscript.TestScript, _ bool, args []string) {
	fakeInit(ts)
	files := append(testkit.BootFiles(), testkit.File("etc/release", args[2]), testkit.File("sbin/mkfs.ext4", "x"))
	built := testkit.Image{Name: args[1], Layers: [][]byte{testkit.Tar(files...)}}.Build()
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), testkit.Tar(testkit.LayoutEntries(built.Blobs, built.Descriptor)...), 0o644))
	ts.Setenv("DIGEST", string(built.Descriptor.Digest))
}
