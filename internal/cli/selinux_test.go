package cli_test

import (
	"github.com/rogpeppe/go-internal/testscript"

	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/bootctest"
)

// `mkbootc FILE RELEASE [PATH...]` writes an imitation of a bootc image, chunked by ostree
// and with an SELinux policy. RELEASE is one character. Each PATH is 100 kB of
// noise that only root may read, in the layer that changes with the release.
func init() {
	scriptCommands["mkbootc"] = func(ts *testscript.TestScript, _ bool, args []string) {
		img := bootctest.Sample(args[1][0], 3)
		app := &img.Components[len(img.Components)-1]
		for i, path := range args[2:] {
			app.Entries = append(app.Entries, testkit.File(path, testkit.Noise(uint64(50+i), 100_000)).Perm(0o600))
		}
		img.Chunked().WriteArchive(scriptFataler{ts}, ts.MkAbs(args[0]))
	}
}

type scriptFataler struct{ *testscript.TestScript }

func (scriptFataler) Helper() {}
