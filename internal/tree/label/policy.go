// Package label owns giving files the SELinux labels that a system's own policy
// asks for: in a tree, and in a directory of this machine.
package label

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"

	"github.com/sheaf/sheaf/internal/format/selinux"
	"github.com/sheaf/sheaf/internal/tree"
)

// maxFile is forty times the file_contexts of a distribution.
const maxFile = 16 << 20

// Policy labels files. A nil Policy gives no file a label.
type Policy struct {
	contexts *selinux.Contexts
	// end follows each label in its xattr: a NUL from libselinux, and nothing
	// from composefs-rs. The kernel takes either.
	end string
}

// Load reads the policy that a tree's /etc/selinux/config chooses, or else that
// of its /usr/etc. It returns nil if the tree has none.
func Load(t *tree.Tree, dialect selinux.Dialect) (*Policy, error) {
	for _, dir := range []string{"/etc/selinux", "/usr/etc/selinux"} {
		config, err := read(t, dir+"/config")
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return nil, err
		}
		if name := policyName(string(config)); name != "" {
			return load(t, path.Join(dir, name), dialect)
		}
		break
	}
	return nil, nil
}

func policyName(config string) string {
	for line := range strings.Lines(config) {
		if key, value, _ := strings.Cut(line, "="); strings.EqualFold(strings.TrimSpace(key), "SELINUXTYPE") {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

func load(t *tree.Tree, dir string, dialect selinux.Dialect) (*Policy, error) {
	contexts, err := selinux.Load(func(name string) ([]byte, error) { return read(t, dir+"/contexts/files/"+name) }, dialect)
	if errors.Is(err, fs.ErrNotExist) {
		// The config alone comes with tools that many images have.
		if binaries, _, err := t.Resolve(dir + "/policy"); err != nil || len(binaries.Children) == 0 {
			return nil, nil
		}
		err = fmt.Errorf("%w: it has no contexts/files/file_contexts", selinux.ErrMalformed)
	}
	if err != nil {
		return nil, fmt.Errorf("%q: %w", dir, err)
	}
	p := &Policy{contexts: contexts}
	if dialect == selinux.Libselinux {
		p.end = "\x00"
	}
	return p, nil
}

// read tells a file that cannot be part of a policy from one that is damaged.
func read(t *tree.Tree, name string) ([]byte, error) {
	if n, _, err := t.Resolve(name); err == nil && (!n.IsRegular() || n.Size() > maxFile) {
		return nil, fmt.Errorf("%w: %q is not a regular file of at most %d bytes", selinux.ErrMalformed, name, maxFile)
	}
	return t.ReadFile(name, maxFile)
}

// Value returns the xattr for a file of a given mode at an absolute path, or ""
// if it is to have none.
func (p *Policy) Value(at string, mode tree.Mode) (string, error) {
	if p == nil {
		return "", nil
	}
	label, err := p.contexts.Lookup(at, uint32(mode))
	if label == "" {
		return "", err
	}
	return label + p.end, nil
}
