package host

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/format/text"
	"github.com/sheaf/sheaf/internal/tree"
)

// kargsDir is where a bootc image asks for kernel arguments.
const kargsDir = "/usr/lib/bootc/kargs.d"

const (
	maxKargsFile = 64 << 10
	// maxCmdline is what x86 and arm64 kernels take, less room for what a boot
	// loader adds. They cut a longer line short without a word.
	maxCmdline = 2048 - 256
)

// machineNames gives the names of architectures in match-architectures.
var machineNames = map[string]string{"amd64": "x86_64", "arm64": "aarch64", "ppc64le": "powerpc64"}

// imageArgs returns the kernel arguments that an image asks for on arch.
func imageArgs(files *tree.Tree, arch string) (args []bls.Arg, err error) {
	dir, _, err := files.Resolve(kargsDir)
	if err != nil {
		return nil, nil
	}
	for _, name := range dir.Names() {
		if path.Ext(name) != ".toml" {
			continue
		}
		var file struct {
			Kargs         []bls.Arg `toml:"kargs"`
			Architectures []string  `toml:"match-architectures"`
		}
		raw, err := files.ReadFile(path.Join(kargsDir, name), maxKargsFile)
		if err == nil {
			err = toml.Unmarshal(text.Normalize(raw), &file)
		}
		if err == nil {
			err = CheckArgs(file.Kargs...)
		}
		if err == nil && slices.ContainsFunc(file.Kargs, namesDevice) {
			err = fmt.Errorf("an image cannot choose the device that it boots from")
		}
		if err != nil {
			return nil, fmt.Errorf("%q: %w", path.Join(kargsDir, name), err)
		}
		if file.Architectures == nil || slices.Contains(file.Architectures, arch) || slices.Contains(file.Architectures, machineNames[arch]) {
			args = append(args, file.Kargs...)
		}
	}
	return args, nil
}

// CheckArgs refuses what would not stay one kernel argument, or would name a root.
func CheckArgs(args ...bls.Arg) error {
	if i := slices.IndexFunc(args, namesRoot); i >= 0 {
		return fmt.Errorf("%.80q names a root filesystem, which only sheaf may do", args[i])
	}
	_, err := bls.Join(args...)
	return err
}

func namesRoot(arg bls.Arg) bool {
	key, _ := arg.Split()
	return key == "composefs" || key == "composefs.digest" || key == "ostree"
}

func namesDevice(arg bls.Arg) bool { return strings.HasPrefix(string(arg), "root=") }

// without returns the arguments that are not among unwanted and name no root.
func without(args, unwanted []bls.Arg) []bls.Arg {
	return slices.DeleteFunc(slices.Clone(args), func(arg bls.Arg) bool { return namesRoot(arg) || slices.Contains(unwanted, arg) })
}

// joinArgs makes a command line of root and args. The root goes first, where a
// "--" among the others cannot hand it to init.
func joinArgs(root bls.Root, args []bls.Arg) (bls.Cmdline, error) {
	line, err := bls.Join(append([]bls.Arg{root.Arg()}, args...)...)
	if err == nil && len(line) > maxCmdline {
		return "", fmt.Errorf("the kernel command line has %d bytes, and may have %d", len(line), maxCmdline)
	}
	return line, err
}
