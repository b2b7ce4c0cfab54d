package initramfs

import (
	"bytes"
	"debug/elf"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/tree"
)

// InitVariable names the environment variable that says where sheaf-init is.
const InitVariable = "SHEAF_INIT"

const (
	initName    = "sheaf-init"
	maxInitSize = 64 << 20
)

// Init is the sheaf-init program, checked to run on its own in a guest.
type Init struct{ program []byte }

// Digest identifies the program.
func (i *Init) Digest() digest.Digest { return digest.FromBytes(i.program) }

// FindInit finds sheaf-init for an OCI architecture: by $SHEAF_INIT, else beside
// the running program, else in ../libexec/sheaf from there.
func FindInit(arch string) (*Init, error) {
	if path := os.Getenv(InitVariable); path != "" {
		return openInit(path, arch)
	}
	self, err := os.Executable()
	if err != nil {
		return nil, fmt.Errorf("find %s: %w; set $%s to its path", initName, err, InitVariable)
	}
	return findInitNear(filepath.Dir(self), arch)
}

func findInitNear(bin, arch string) (*Init, error) {
	libexec := filepath.Join(bin, "..", "libexec", "sheaf")
	for _, dir := range []string{bin, libexec} {
		if init, err := openInit(filepath.Join(dir, initName), arch); !errors.Is(err, fs.ErrNotExist) {
			return init, err
		}
	}
	return nil, fmt.Errorf("%s is in neither %s nor %s; %s", initName, bin, libexec, howToGet(arch))
}

// openInit reads sheaf-init from path.
func openInit(path, arch string) (*Init, error) {
	program, err := readInit(path)
	if err == nil {
		err = CheckProgram(program, arch)
	}
	if err != nil {
		return nil, fmt.Errorf("use %s as %s: %w; %s", path, initName, err, howToGet(arch))
	}
	return &Init{program}, nil
}

func readInit(path string) ([]byte, error) {
	body, err := openHostFile(path)
	if err != nil {
		return nil, err
	}
	if body.Size() > maxInitSize {
		return nil, fmt.Errorf("it exceeds the limit of %d bytes", maxInitSize)
	}
	return tree.ReadAll(body)
}

func howToGet(arch string) string {
	if _, known := machines[arch]; !known {
		return fmt.Sprintf("sheaf cannot boot images for %q", arch)
	}
	return fmt.Sprintf("build it with `CGO_ENABLED=0 GOARCH=%s go build ./cmd/%s`, then put it beside sheaf or set $%s to its path",
		arch, initName, InitVariable)
}

var machines = map[string]elf.Machine{
	"amd64": elf.EM_X86_64, "arm64": elf.EM_AARCH64, "386": elf.EM_386, "arm": elf.EM_ARM,
	"ppc64le": elf.EM_PPC64, "riscv64": elf.EM_RISCV, "s390x": elf.EM_S390, "loong64": elf.EM_LOONGARCH,
}

// CheckProgram fails unless program is static, and for an OCI architecture.
func CheckProgram(program []byte, arch string) error {
	f, err := elf.NewFile(bytes.NewReader(program))
	if err != nil {
		return errors.New("it is not a Linux program")
	}
	if want, known := machines[arch]; !known || f.Machine != want {
		return fmt.Errorf("it is built for %v, and the image is for %q", f.Machine, arch)
	}
	for _, segment := range f.Progs {
		if segment.Type == elf.PT_INTERP {
			return errors.New("it is not static")
		}
	}
	return nil
}
