package podman

import (
	"os"
	"path/filepath"
	"reflect"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

func TestAddStoreChangesNothingElse(t *testing.T) {
	const head = "# mine\n[storage]\ndriver = 'overlay' # fast\n"
	for _, c := range []struct{ old, want string }{
		{head, head + "\n[storage.options]\nadditionalimagestores = [\"/v\"]\n"},
		{head + "[storage.options.overlay]\nmountopt = \"nodev\"", head + "[storage.options.overlay]\nmountopt = \"nodev\"\n[storage.options]\nadditionalimagestores = [\"/v\"]\n"},
		{head + "[storage.options] # x\n# additionalimagestores = []\nsize = \"\"\n", head + "[storage.options] # x\nadditionalimagestores = [\"/v\"]\n# additionalimagestores = []\nsize = \"\"\n"},
		{"[storage.options]", "[storage.options]\nadditionalimagestores = [\"/v\"]\n"},
		{"[storage.options]\nadditionalimagestores = [\n]\n", "[storage.options]\nadditionalimagestores = [\"/v\"\n]\n"},
		{"[storage.options]\nadditionalimagestores = [\n '/a]', # ]\n]\n", "[storage.options]\nadditionalimagestores = [\n '/a]', \"/v\", # ]\n]\n"},
		{"[storage]\noptions.additionalimagestores = [\"/a\"]", "[storage]\noptions.additionalimagestores = [\"/a\", \"/v\"]"},
		{"\ufeff[storage.options]\r\nsize = \"\"\r\n", "\ufeff[storage.options]\r\nadditionalimagestores = [\"/v\"]\r\nsize = \"\"\r\n"},
	} {
		dir := t.TempDir()
		config := Config{Path: filepath.Join(dir, "storage.conf")}
		testkit.Check(t, os.WriteFile(dir+"/real", []byte(c.old), 0o600))
		testkit.Check(t, os.Symlink("real", config.Path))
		for _, wantChange := range []bool{true, false} {
			changed, err := config.AddStore("/v")
			testkit.Check(t, err)
			got, err := os.ReadFile(dir + "/real")
			testkit.Check(t, err)
			if info, _ := os.Stat(config.Path); string(got) != c.want || changed != wantChange || info.Mode() != 0o600 {
				t.Errorf("%q became %q (changed: %v, %v), want %q", c.old, got, changed, info.Mode(), c.want)
			}
		}
	}
}

func TestAddStoreStartsFromTheVendorsFile(t *testing.T) {
	dir := t.TempDir()
	config := Config{Path: dir + "/etc/storage.conf", Vendor: dir + "/vendor.conf", Fresh: "# fresh\n"}
	for _, start := range []string{config.Fresh, "# vendor\n"} {
		_, err := config.AddStore("/v")
		testkit.Check(t, err)
		if got, _ := os.ReadFile(config.Path); string(got) != start+"\n"+Setting("/v") {
			t.Errorf("got %q", got)
		}
		testkit.Check(t, os.Remove(config.Path))
		testkit.Check(t, os.WriteFile(config.Vendor, []byte("# vendor\n"), 0o644))
	}
}

func TestAddStoreRefusesWhatItCannotEdit(t *testing.T) {
	for old, want := range map[string]string{
		"[storage\n":                    "storage.conf",
		"[storage]\ndriver = \"vfs\"\n": "vfs driver",
		"storage = { options = { } }\n": "yourself",
	} {
		config := Config{Path: filepath.Join(t.TempDir(), "storage.conf")}
		testkit.Check(t, os.WriteFile(config.Path, []byte(old), 0o644))
		_, err := config.AddStore("/v")
		testkit.WantError(t, err, want)
		if got, _ := os.ReadFile(config.Path); string(got) != old {
			t.Errorf("%q became %q", old, got)
		}
	}
}

func FuzzWithStore(f *testing.F) {
	f.Add("[storage.options]\nadditionalimagestores = [\n '/a', # ]\n]\n")
	f.Add("[storage]\ndriver = \"overlay\"\n[storage.options.overlay]\n")
	f.Fuzz(func(t *testing.T, text string) {
		edited, err := withStore([]byte(text), "/v")
		if err != nil {
			return
		}
		if again, err := withStore(edited, "/v"); err != nil || string(again) != string(edited) {
			t.Fatalf("%q became %q and then %q, %v", text, edited, again, err)
		}
	})
}

func TestParseRef(t *testing.T) {
	for ref, want := range map[string]Location{
		"x:1":                            {},
		"[/a@b]x:1":                      {Root: "/a@b"},
		"[overlay@/a+/run:one=1,two]x:1": {Driver: "overlay", Root: "/a", RunRoot: "/run", Options: []string{"one=1", "two"}},
	} {
		loc, name, err := ParseRef(ref)
		testkit.Check(t, err)
		if len(loc.Options) == 0 {
			loc.Options = nil
		}
		if !reflect.DeepEqual(loc, want) || name != "x:1" || loc.String()+name != ref {
			t.Errorf("%q gives %#v and %q", ref, loc, name)
		}
	}
	for _, ref := range []string{"[/a", "[]x", "[relative]x"} {
		_, _, err := ParseRef(ref)
		testkit.WantError(t, err, "is not of the form")
	}
}

func TestQualify(t *testing.T) {
	for name, want := range map[string]string{
		"os": "localhost/os:latest", "team/os:1": "localhost/team/os:1", "localhost/os": "localhost/os:latest",
		"example.com:5000/os:2": "example.com:5000/os:2", "docker.io/debian": "docker.io/library/debian:latest", "OS": "",
	} {
		if got, ok := Qualify(name); got != want || ok != (want != "") {
			t.Errorf("%q becomes %q, want %q", name, got, want)
		}
	}
}

func TestAFileThatTheEnvironmentNamesIsMade(t *testing.T) {
	path := filepath.Join(t.TempDir(), "storage.conf")
	t.Setenv(configVariable, path)
	config, err := FindConfig()
	testkit.Check(t, err)
	for _, want := range []string{config.Fresh, "# mine"} {
		testkit.Check(t, config.Prepare())
		if got, _ := os.ReadFile(path); string(got) != want {
			t.Errorf("the file has %q, want %q", got, want)
		}
		testkit.Check(t, os.WriteFile(path, []byte("# mine"), 0o644))
	}
}
