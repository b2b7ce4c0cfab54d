package cli_test

import (
	"debug/elf"
	"os"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/sheaf/sheaf/internal/testkit"
)

func init() { scriptCommands["mkbootable"] = mkbootable }

// mkbootable FILE NAME TEXT writes an OCI archive of an image that looks
// bootable and holds that text. It sets $DIGEST and $SHEAF_INIT.
func mkbootable(ts *testscript.TestScript, _ bool, args []string) {
	ts.Setenv("SHEAF_INIT", ts.MkAbs("fake-init"))
	ts.Check(os.WriteFile(ts.Getenv("SHEAF_INIT"), testkit.FakeProgram(elf.PT_LOAD), 0o755))
	files := append(testkit.BootFiles(), testkit.File("etc/release", args[2]), testkit.File("sbin/mkfs.ext4", testkit.Noise(1, 200_000)))
	built := testkit.Image{Name: args[1], Layers: [][]byte{testkit.Tar(files...)}}.Build()
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), testkit.Tar(testkit.LayoutEntries(built.Blobs, built.Descriptor)...), 0o644))
	ts.Setenv("DIGEST", string(built.Descriptor.Digest))
}
