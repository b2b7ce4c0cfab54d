package cli_test

import (
	"github.com/rogpeppe/go-internal/testscript"

	"github.com/sheaf/sheaf/internal/testkit/bootctest"
)

// `mkbootc FILE RELEASE` writes an imitation of a bootc image, chunked by ostree
// and with an SELinux policy. RELEASE is one character.
func init() {
	scriptCommands["mkbootc"] = func(ts *testscript.TestScript, _ bool, args []string) {
		bootctest.Sample(args[1][0], 3).Chunked().WriteArchive(scriptFataler{ts}, ts.MkAbs(args[0]))
	}
}

type scriptFataler struct{ *testscript.TestScript }

func (scriptFataler) Helper() {}
