package bootpin

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/sheaf/sheaf/internal/format/bls"
)

// roots returns the root filesystems that the entry can boot.
func (e entry) roots() ([]bls.Root, error) {
	f, err := os.Open(e.path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	parsed, err := bls.Parse(f)
	if err != nil {
		return nil, err
	}
	cmdline := parsed.Options
	if program := cmp.Or(parsed.UKI, parsed.EFI); program != "" {
		embedded, err := embeddedCmdline(e.boot, program)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, fmt.Errorf("read the command line in %q: %w", program, err)
		}
		cmdline += " " + embedded
	}
	return cmdline.Roots()
}

// embeddedCmdline returns the command line of a unified kernel image. Other EFI
// programs have none.
func embeddedCmdline(boot, program string) (bls.Cmdline, error) {
	program = strings.ReplaceAll(program, `\`, "/")
	f, err := os.OpenInRoot(boot, strings.TrimLeft(program, "/"))
	// Without a partition of its own, the path starts above the boot directory.
	if _, below, ok := strings.Cut(program, "/boot/"); ok && errors.Is(err, fs.ErrNotExist) {
		f, err = os.OpenInRoot(boot, below)
	}
	if err != nil {
		return "", err
	}
	defer f.Close()
	return bls.EmbeddedCmdline(f)
}
