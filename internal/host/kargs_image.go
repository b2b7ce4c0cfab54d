package host

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"

	"github.com/pelletier/go-toml/v2"

	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/format/text"
	"github.com/sheaf/sheaf/internal/tree"
)

// kargsDir is where a bootc image asks for kernel arguments.
const kargsDir = "/usr/lib/bootc/kargs.d"

const maxKargsFile = 64 << 10

// machineNames gives the names of architectures in match-architectures.
var machineNames = map[string]string{"amd64": "x86_64", "arm64": "aarch64", "ppc64le": "powerpc64"}

// kargsFile is a file of kargsDir.
type kargsFile struct {
	Kargs         []karg   `toml:"kargs"`
	Architectures []string `toml:"match-architectures"`
}

// karg is checked as it is decoded, so that an error has its line.
type karg struct{ bls.Arg }

func (k *karg) UnmarshalText(word []byte) error {
	k.Arg = bls.Arg(word)
	if namesDevice(k.Arg) {
		return errors.New("an image cannot choose the device that it boots from")
	}
	return CheckArgs(k.Arg)
}

// askedArg is a kernel argument of an image's, and the file that asks for it.
type askedArg struct {
	arg  bls.Arg
	file string
}

// imageArgs returns the kernel arguments that an image asks for on arch.
func imageArgs(files *tree.Tree, arch string) ([]askedArg, error) {
	return readKargs(files, arch, func(raw []byte, file *kargsFile) error { return text.DecodeTOML(raw, file) })
}

// askedByFirstRelease works out the image's arguments in an entry that has no
// notes. The release that wrote it passed over keys that it did not know.
func (h *Host) askedByFirstRelease(ctx context.Context, e *entry) (args []bls.Arg, err error) {
	img, err := h.imageOf(ctx, e.root.Composefs)
	if err != nil {
		return nil, err
	}
	files, err := h.Store.Tree(ctx, img)
	if err != nil {
		return nil, err
	}
	asked, err := readKargs(files, architecture(img), func(raw []byte, file *kargsFile) error { return toml.Unmarshal(text.Normalize(raw), file) })
	for _, a := range asked {
		args = append(args, a.arg)
	}
	return args, err
}

func readKargs(files *tree.Tree, arch string, decode func([]byte, *kargsFile) error) (asked []askedArg, err error) {
	dir, _, err := files.Resolve(kargsDir)
	if err != nil {
		return nil, nil
	}
	for _, name := range dir.Names() {
		if path.Ext(name) != ".toml" {
			continue
		}
		name = path.Join(kargsDir, name)
		var file kargsFile
		raw, err := files.ReadFile(name, maxKargsFile)
		if err == nil {
			err = decode(raw, &file)
		}
		if err == nil && slices.Contains(file.Kargs, karg{}) { // the decoder makes that of a table
			line := 1 + bytes.Count(raw[:max(bytes.Index(raw, []byte("kargs]")), 0)], []byte("\n"))
			err = &text.TOMLError{Line: line, Key: "kargs", Cause: "this is a table, and must be a list, as in kargs = [\"quiet\"]"}
		}
		if err != nil {
			return nil, fmt.Errorf("%q: %w", name, err)
		}
		if file.Architectures == nil || slices.Contains(file.Architectures, arch) || slices.Contains(file.Architectures, machineNames[arch]) {
			for _, k := range file.Kargs {
				asked = append(asked, askedArg{k.Arg, name})
			}
		}
	}
	return asked, nil
}
