package keyfile

import (
	"slices"
	"strings"
	"testing"
)

func TestEditKeepsTheRest(t *testing.T) {
	f, err := Parse([]byte("\ufeff# mine\r\n[core]\r\nmode = bare\r\n\r\n[remote \"a\"]\r\nbranches=x;y;\r\ngpg-verify=no"))
	if err != nil {
		t.Fatal(err)
	}
	if f.Get("core", "mode") != "bare" || !slices.Equal(f.List(`remote "a"`, "branches"), []string{"x", "y"}) {
		t.Errorf("misread %s", f.Bytes())
	}
	if _, err := f.Bool(`remote "a"`, "gpg-verify", true); err == nil {
		t.Error("a misspelt boolean was accepted")
	}
	f.RemoveGroup(`remote "a"`)
	f.Set("b", "url", "x\n[core]")
	f.Set("core", "fsync", "false")
	if got, want := string(f.Bytes()), "# mine\n[core]\nmode = bare\nfsync=false\n\n[b]\nurl=x\\n[core]\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestErrorNamesTheLine(t *testing.T) {
	if _, err := Parse([]byte("[core]\nnonsense\n")); err == nil || !strings.Contains(err.Error(), "line 2") {
		t.Fatal(err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte("[core]\nmode=bare\n"), `a\s b`)
	f.Fuzz(func(t *testing.T, data []byte, value string) {
		file, err := Parse(data)
		if err != nil {
			return
		}
		value = "<" + value + ">"
		file.Set("core", "key", value)
		again, err := Parse(file.Bytes())
		if err != nil || again.Get("core", "key") != value {
			t.Fatalf("%q did not survive: %v", value, err)
		}
	})
}
