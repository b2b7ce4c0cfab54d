package bls

import (
	"fmt"
	"strings"

	"github.com/sheaf/sheaf/internal/format/fsverity"
)

// The arguments that name a root filesystem.
const (
	keyComposefs       = "composefs"        // =[?]DIGEST
	keyComposefsDigest = "composefs.digest" // =[?]FORMAT-ALGORITHM-12:DIGEST
	keyOstree          = "ostree"           // =PATH
)

// Root is a root filesystem that a command line names: a composefs image or an
// ostree deployment.
type Root struct {
	// Composefs is the fs-verity digest of an EROFS image in the pool.
	Composefs fsverity.Digest
	// VerityOptional says that the image may be mounted without fs-verity.
	VerityOptional bool
	// Ostree is the path of a symbolic link to a deployment, from the sysroot.
	Ostree string
}

// Arg returns the argument that names r, in the form that bootc writes.
func (r Root) Arg() Arg {
	switch {
	case r.Composefs.IsZero():
		return Arg(keyOstree + "=" + r.Ostree)
	case r.VerityOptional:
		return Arg(keyComposefs + "=?" + r.Composefs.String())
	}
	return Arg(keyComposefs + "=" + r.Composefs.String())
}

// Roots returns every root that the line names, in order. There may be several,
// as when one image is named in two EROFS formats, or none.
func (c Cmdline) Roots() ([]Root, error) {
	args, err := c.Args()
	if err != nil {
		return nil, err
	}
	var roots []Root
	for _, arg := range args {
		key, value := arg.Split()
		var root Root
		switch key {
		case keyComposefs, keyComposefsDigest:
			root, err = composefsRoot(value, key == keyComposefsDigest)
		case keyOstree:
			if root.Ostree = value; value == "" {
				err = fmt.Errorf("%s= names no deployment", keyOstree)
			}
		default:
			continue
		}
		if err != nil {
			return nil, fmt.Errorf("kernel argument %.200q: %w", arg, err)
		}
		roots = append(roots, root)
	}
	return roots, nil
}

func composefsRoot(value string, described bool) (root Root, err error) {
	value, root.VerityOptional = strings.CutPrefix(value, "?")
	var description string
	if described {
		description, value, _ = strings.Cut(value, ":")
	}
	if root.Composefs, err = fsverity.Parse(value); err != nil {
		return Root{}, err
	}
	if suffix := "-" + root.Composefs.Algorithm().String() + "-12"; described && !strings.HasSuffix(description, suffix) {
		return Root{}, fmt.Errorf("a digest of this length needs a prefix such as v1%s", suffix)
	}
	return root, nil
}
