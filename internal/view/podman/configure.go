package podman

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/sheaf/sheaf/internal/disk"
)

const (
	configVariable = "CONTAINERS_STORAGE_CONF"
	storesTable    = "storage.options"
	storesKey      = "additionalimagestores"
)

// Setting returns the lines of storage.conf that let podman see the view at dir.
func Setting(dir string) string {
	return fmt.Sprintf("[%s]\n%s = [%s]\n", storesTable, storesKey, quote(dir))
}

// quote makes a TOML string, which for UTF-8 is what JSON has too.
func quote(s string) []byte {
	text, _ := json.Marshal(s)
	return text
}

// Config is a storage.conf.
type Config struct {
	Path string
	// Vendor is the file that podman reads only while Path does not exist, and
	// Fresh is what podman assumes without either.
	Vendor, Fresh string
}

// FindConfig returns the storage.conf that this user's podman reads.
func FindConfig() (Config, error) {
	c := Config{Path: os.Getenv(configVariable), Fresh: "[storage]\ndriver = \"overlay\"\n"}
	// podman unshare makes us root, and leaves the real user here.
	rootless := os.Geteuid() != 0 || cmp.Or(os.Getenv("_CONTAINERS_ROOTLESS_UID"), "0") != "0"
	if !rootless {
		c.Fresh += "runroot = \"/run/containers/storage\"\ngraphroot = \"/var/lib/containers/storage\"\n"
	}
	switch {
	case c.Path != "":
	case rootless:
		home, err := os.UserConfigDir()
		if err != nil {
			return c, err
		}
		c.Path = filepath.Join(home, "containers", "storage.conf")
	default:
		c.Path, c.Vendor = "/etc/containers/storage.conf", "/usr/share/containers/storage.conf"
	}
	return c, nil
}

// Prepare makes the file if the environment names it and it does not exist,
// since until then the storage library opens no store at all.
func (c Config) Prepare() error {
	if _, err := os.Lstat(c.Path); os.Getenv(configVariable) == "" || !errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return disk.WriteFile(c.Path, []byte(c.Fresh), 0o644)
}

// AddStore makes dir one of podman's additional image stores, and leaves every
// other byte of the file as it was. It reports whether it had to.
func (c Config) AddStore(dir string) (changed bool, err error) {
	path, perm := c.Path, fs.FileMode(0o644)
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if info, err := os.Stat(path); err == nil {
		perm = info.Mode().Perm()
	}
	old, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		if old, err = os.ReadFile(c.Vendor); errors.Is(err, fs.ErrNotExist) {
			old, err = []byte(c.Fresh), nil
		}
	}
	if err != nil {
		return false, err
	}
	body := bytes.TrimPrefix(old, []byte("\ufeff"))
	edited, err := withStore(body, dir)
	if err != nil {
		return false, fmt.Errorf("edit %s: %w", path, err)
	}
	if bytes.Equal(edited, body) {
		return false, nil
	}
	if err := disk.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return false, err
	}
	return true, disk.WriteFile(path, slices.Concat(old[:len(old)-len(body)], edited), perm)
}

// withStore edits the text, and then proves that it means what it did, plus dir.
func withStore(text []byte, dir string) ([]byte, error) {
	var known struct {
		Storage struct {
			Driver  string
			Options struct{ AdditionalImageStores []string }
		}
	}
	if err := toml.Unmarshal(text, &known); err != nil {
		return nil, err
	}
	if driver := known.Storage.Driver; driver != "" && !strings.HasPrefix(driver, "overlay") {
		return nil, fmt.Errorf("podman uses the %s driver, and only overlay can use sheaf's view", driver)
	}
	stores := known.Storage.Options.AdditionalImageStores
	if slices.ContainsFunc(stores, func(s string) bool { return sameDir(s, dir) }) {
		return text, nil
	}
	at, addition := placeFor(text, dir)
	if bytes.Contains(text, []byte("\r\n")) {
		addition = strings.ReplaceAll(addition, "\n", "\r\n")
	}
	edited := slices.Concat(text[:at], []byte(addition), text[at:])
	if err := toml.Unmarshal(edited, &known); err != nil ||
		!slices.Equal(known.Storage.Options.AdditionalImageStores, append(slices.Clone(stores), dir)) ||
		!slices.Equal(otherSettings(text), otherSettings(edited)) {
		return nil, fmt.Errorf("its form is unusual; add %s to %s yourself", quote(dir), storesKey)
	}
	return edited, nil
}

// placeFor finds where dir belongs in valid TOML, and how it is written there.
func placeFor(text []byte, dir string) (at int, addition string) {
	at, addition = len(text), "\n"+Setting(dir)
	for e := range expressions(text) {
		switch {
		case e.isTable && e.key == storesTable:
			at, addition = e.keyEnd+len(bytes.SplitAfterN(text[e.keyEnd:], []byte("\n"), 2)[0]), fmt.Sprintf("%s = [%s]\n", storesKey, quote(dir))
			if text[at-1] != '\n' {
				addition = "\n" + addition
			}
		case e.key == storesTable+"."+storesKey && e.lastItemEnd > 0:
			return e.lastItemEnd, ", " + string(quote(dir))
		case e.key == storesTable+"."+storesKey:
			return e.keyEnd + bytes.IndexByte(text[e.keyEnd:], '[') + 1, string(quote(dir))
		}
	}
	return at, addition
}

// expression is a table header or an assignment.
type expression struct {
	key                 string // in full
	isTable             bool
	keyEnd, lastItemEnd int // offsets; the second of an array's last string
	text                string
}

func expressions(text []byte) iter.Seq[expression] {
	return func(yield func(expression) bool) {
		var p unstable.Parser
		var table []string
		for p.Reset(text); p.NextExpression(); {
			node := p.Expression()
			e, key := expression{isTable: node.Kind != unstable.KeyValue, text: string(p.Raw(node.Raw))}, slices.Clone(table)
			if e.isTable {
				key = nil
			}
			for part := node.Key(); part.Next(); {
				key, e.keyEnd = append(key, string(part.Node().Data)), int(part.Node().Raw.Offset+part.Node().Raw.Length)
			}
			if e.key = strings.ToLower(strings.Join(key, ".")); e.isTable {
				table = key
			} else {
				for item := node.Value().Children(); item.Next(); {
					e.lastItemEnd = int(item.Node().Raw.Offset + item.Node().Raw.Length)
				}
			}
			if !yield(e) {
				return
			}
		}
	}
}

// otherSettings lists all assignments but ours.
func otherSettings(text []byte) (settings []string) {
	for e := range expressions(text) {
		if !e.isTable && e.key != storesTable+"."+storesKey {
			settings = append(settings, e.key, e.text)
		}
	}
	return settings
}

// sameDir reports whether two paths name one directory, which need not exist.
func sameDir(a, b string) bool { return filepath.Clean(a) == filepath.Clean(b) || disk.SameFile(a, b) }
