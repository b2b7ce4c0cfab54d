package cli_test

import (
	"os"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/sheaf/sheaf/internal/testkit"
)

func init() { scriptCommands["mkhost"] = mkhost }

// mkhost FILE VERSION [BOUND] writes an OCI archive of an image that a host could
// boot, and that binds the image BOUND. It sets $DIGEST and $SHEAF_INIT.
func mkhost(ts *testscript.TestScript, _ bool, args []string) {
	mkbootable(ts, false, []string{args[0], "", ""}) // for its $SHEAF_INIT; the archive is replaced below
	files := append(testkit.BootFiles(), testkit.File("etc/os-release", "VERSION_ID="+args[1]),
		testkit.File("usr/lib/modules/"+testkit.KernelVersion+"/loop.ko", testkit.FakeModule("name=loop")))
	if len(args) > 2 {
		files = append(files, testkit.File("usr/lib/bootc/bound-images.d/app.image", "[Image]\nImage="+args[2]))
	}
	built := testkit.Image{Layers: [][]byte{testkit.Tar(files...)}}.Build()
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), testkit.Tar(testkit.LayoutEntries(built.Blobs, built.Descriptor)...), 0o644))
	ts.Setenv("DIGEST", string(built.Descriptor.Digest))
}
