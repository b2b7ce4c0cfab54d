package host

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/testkit"
)

func asks(toml string) testkit.Entry { return testkit.File(kargsDir+"/10.toml", toml) }

func (m *machine) wantArgs(want string) {
	m.t.Helper()
	if got := strings.Replace(fmt.Sprint(m.status().Booted.KernelArgs), string(m.target.args[1]), "ROOT", 1); got != want {
		m.t.Errorf("the arguments are %s, want %s", got, want)
	}
}

// editEntry changes the running entry as an administrator would.
func (m *machine) editEntry(old, edited string) {
	path := filepath.Join(m.Boot, entriesDir, m.menu().booted.Name)
	text, err := os.ReadFile(path)
	testkit.Check(m.t, err)
	testkit.Check(m.t, os.WriteFile(path, []byte(strings.Replace(string(text), old, edited, 1)), 0o644))
}

func TestTheMachinesArgumentsAreItsOwn(t *testing.T) {
	m := newMachine(t, 0)
	m.install(bootable("1", asks("\ufeffkargs = ['old', 'both']\r\n")), "mine=a b", "old")
	m.wantArgs("[old both rw ROOT mine=a b old]")
	m.editEntry(" rw ", " rw by-hand ")
	next := bootable("2", asks("kargs = ['both', 'new', 'rw']"), testkit.File(kargsDir+"/20.toml", "kargs = ['no']\nmatch-architectures = ['vax']"))
	m.update(next)
	m.wantArgs("[both new rw rw by-hand ROOT mine=a b old]")
	m.update(bootable("3"))
	m.wantArgs("[rw by-hand ROOT mine=a b old]")
}

func TestArgumentsKeepOrderAndRepeats(t *testing.T) {
	m := newMachine(t, 0)
	m.install(bootable("1"), "size=1G", "pages=8")
	m.edit("/etc/conf", "edited")
	m.update(bootable("1"), "size=2M", "pages=8")
	m.wantArgs("[rw ROOT size=1G pages=8 size=2M pages=8]")
	m.wantVersions("1 - 1 1")
	m.wantFile("/etc/conf", "edited")
	if m.stage(m.request(bootable("1"), "size=2M", "pages=8")) {
		t.Error("asking for the same again was a change")
	}
	testkit.Check(t, m.Rollback(t.Context()))
	m.wantArgs("[rw ROOT size=1G pages=8 size=2M pages=8]") // what runs, though the other's are the start of them
}

func TestDeletingArguments(t *testing.T) {
	m := newMachine(t, 0)
	image := bootable("1", asks("kargs = ['quiet']"))
	m.install(image, "a=1", "a=2", "b_c=1", "d", "d=1", "e=1", "e=2")
	r := m.request(image, "a=3")
	r.DeleteArgs = []bls.Arg{"a", "b-c", "d", "e=2", "quiet", "e=9"}
	m.stage(r)
	if got := m.messages.String(); !strings.Contains(got, `"quiet" stays, since the image asks for it in "/usr/lib/bootc/kargs.d/10.toml"`) {
		t.Errorf("the warnings are %s", got)
	}
	m.wantWarning(`no kernel argument "e=9"`)
	m.reboot()
	m.wantArgs("[quiet rw ROOT d=1 e=1 a=3]")
	r.DeleteArgs = []bls.Arg{"root"}
	_, err := m.Stage(t.Context(), r)
	testkit.WantError(t, err, "no root=")
}

func TestMistakesInKargsHaveAPlace(t *testing.T) {
	m := newMachine(t, 0)
	for toml, want := range map[string]string{
		"kargs = []\nmatch_architectures = ['aarch64']": "line 2, key match_architectures: unknown key",
		"\nkargs = 'quiet'":                             "line 2, key kargs: the value must be a list",
		"kargs = []\nmatch-architectures = [1]":         "line 2, key match-architectures: the value must be a list",
		"kargs = [quiet]":                               "line 1, key kargs",
		"kargs = [\n'a',\n'root=/dev/sda']":             "line 3, key kargs: an image cannot choose",
		"[kargs]":                                       "line 1, key kargs",
	} {
		_, err := m.prepare(t.Context(), m.request(bootable("1", asks(toml))), inheritance{args: m.target.args})
		if testkit.WantError(t, err, "kargs.d/10.toml", want); strings.Contains(err.Error(), "host.") || strings.Contains(err.Error(), "[]") {
			t.Errorf("%q names a type of Go's", err)
		}
	}
}
