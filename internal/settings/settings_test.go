package settings_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/settings"
	"github.com/sheaf/sheaf/internal/testkit"
)

func load(t *testing.T, files map[string]string) (settings.Settings, error) {
	dir := t.TempDir()
	for name, content := range files {
		testkit.Check(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o755))
		testkit.Check(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o644))
	}
	return settings.Load([]string{dir + "/usr", dir + "/etc"}, dir+"/store")
}

func TestLaterFilesWin(t *testing.T) {
	got, err := load(t, map[string]string{
		"usr/90.toml":      "jobs = 1\nkeep-blobs = false\nlimit-rate = 5\n",
		"etc/10.toml":      "jobs = 2\nmin-free-space = \"1GB\"\n",
		"etc/20.toml":      "\xef\xbb\xbfjobs = 3\r\n[install.storage]\r\nunified = \"enabled-with-copy\"",
		"etc/30.toml.orig": "jobs = 9",
		"store/sheaf.toml": "limit-rate = \"2M\"",
	})
	want := settings.Settings{Jobs: 3, BootTries: 3, MinFreeSpace: 1e9, LimitRate: 2 << 20}
	want.Install.Storage.Unified = settings.UnifiedWithCopy
	if err != nil || got != want {
		t.Fatalf("got %+v, %v", got, err)
	}
}

func TestErrorsNameFileLineAndKey(t *testing.T) {
	for content, want := range map[string]string{
		"jobs = 1\nkeep_blobs = true":               "line 2, key keep_blobs: unknown key; here there can be boot, ",
		"[install.storage]\njobs = 2":               "line 2, key install.storage.jobs: unknown key; here there can be unified",
		"\n[install.storage]\nunified = 'yes'":      `line 3, key install.storage.unified: "yes" is not one of disabled, enabled`,
		"[install.storage]\nunified = 1":            `line 2, key install.storage.unified: "1" is not one of`,
		"[install.storage]\nunified = true":         "line 2, key install.storage.unified: ",
		"install = {storage = {unified = 7}}":       `line 1, key install.storage.unified: "7" is not one of`,
		"install = 'yes'":                           "line 1, key install: the value must be a table",
		"\n[jobs]":                                  "line 2, key jobs: the value must be a whole number",
		"keep-blobs = 'no'":                         "line 1, key keep-blobs: the value must be true or false",
		"keep-blobs = False":                        "line 1, key keep-blobs: this is not a TOML value",
		"keep-blobs = no":                           "line 1, key keep-blobs: this is not a TOML value",
		"limit-rate = 250kB":                        "line 1, key limit-rate: this is not a TOML value",
		"boot = /boot":                              "line 1, key boot: this is not a TOML value",
		"boot = “/boot”":                            "line 1, key boot: this is not a TOML value",
		"boot = ['/boot']":                          "line 1, key boot: the value must be text in quotes",
		"jobs = -1":                                 "line 1, key jobs: the value must be a whole number from 0 to 65535",
		"jobs = '2'":                                "line 1, key jobs: the value must be a whole number",
		"\nlimit-rate = -1":                         `line 2, key limit-rate: "-1" is not a size`,
		"\n\nmin-free-space = 'plenty'":             `line 3, key min-free-space: "plenty" is not a size`,
		"keep-blobs = true\nkeep-blobs = false\n\n": "line 2, key keep-blobs: ",
	} {
		_, err := load(t, map[string]string{"etc/a.toml": content})
		if err == nil || !strings.Contains(err.Error(), "a.toml: "+want) || strings.Contains(err.Error(), "settings.") {
			t.Errorf("%q: got %v, want %s", content, err, want)
		}
	}
}

func TestSizes(t *testing.T) {
	for text, want := range map[string]settings.Size{"0": 0, "500": 500, "64MB": 64e6, "64M": 64 << 20, "64 MiB": 64 << 20, "1.5kb": 1500} {
		var got settings.Size
		if err := got.Set(text); err != nil || got != want {
			t.Errorf("%q is %d, %v", text, got, err)
		}
	}
	for size, want := range map[settings.Size]string{0: "0", 1500: "1500", 10e9: "10GB", 64e6: "64MB", 10 << 30: "10GiB", 1000 << 20: "1000MiB"} {
		if got := size.String(); got != want {
			t.Errorf("%d is written %s, and not %s", int64(size), got, want)
		}
	}
	for _, text := range []string{"", "-1", "1,5M", "1e3", "M", "99999999999T"} {
		testkit.WantError(t, new(settings.Size).Set(text), "size")
	}
}

func FuzzLoad(f *testing.F) {
	f.Add("jobs = 2\nmin-free-space = \"1.5 GiB\"\nlimit-rate = 500\n[install.storage]\nunified = 'enabled'\n")
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, text string) {
		testkit.Check(t, os.WriteFile(dir+"/sheaf.toml", []byte(text), 0o644))
		s, err := settings.Load(nil, dir)
		if err != nil {
			testkit.WantError(t, err, "sheaf.toml")
			return
		}
		var again settings.Size
		if s.Install.Storage.Unified.String() == "" || s.LimitRate < 0 || s.MinFreeSpace < 1<<50 && (again.Set(s.MinFreeSpace.String()) != nil || again != s.MinFreeSpace) {
			t.Fatalf("%q gives %+v", text, s)
		}
	})
}
