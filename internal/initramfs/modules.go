package initramfs

import (
	"bytes"
	"context"
	"debug/elf"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/sheaf/sheaf/internal/format/compression"
	"github.com/sheaf/sheaf/internal/progress"
)

// The limits of one initramfs's modules, uncompressed.
const (
	maxModules     = 999
	maxModuleBytes = 256 << 20
)

// module is a kernel module, uncompressed and with its signature.
type module struct {
	name  string
	image []byte
}

// resolve reads the named modules and all they need, each after what it needs.
// A name without a file is skipped: it is built in, or of no use to this kernel.
func (x *moduleIndex) resolve(ctx context.Context, names []string) ([]module, error) {
	if x == nil {
		return nil, nil
	}
	r := resolver{index: x, seen: map[string]bool{}, room: maxModuleBytes}
	err := r.add(ctx, names)
	return r.order, err
}

type resolver struct {
	index *moduleIndex
	seen  map[string]bool
	room  int64
	order []module
}

func (r *resolver) add(ctx context.Context, names []string) error {
	for _, name := range names {
		name = canonical(name)
		file, ok := r.index.files[name]
		if !ok || r.seen[name] {
			continue
		}
		if r.seen[name] = true; len(r.seen) > maxModules {
			return fmt.Errorf("the kernel modules exceed the limit of %d", maxModules)
		}
		image, needs, err := r.read(ctx, file)
		if err != nil {
			return fmt.Errorf("read kernel module %q: %w", file.path, err)
		}
		if err := r.add(ctx, needs); err != nil {
			return err
		}
		r.order = append(r.order, module{name, image})
	}
	return nil
}

// read returns a module and the names of those to load before it.
func (r *resolver) read(ctx context.Context, file moduleFile) (image []byte, needs []string, err error) {
	f, err := file.body.Open()
	if err != nil {
		return nil, nil, err
	}
	defer f.Close()
	plain, _, err := compression.NewReader(f)
	if err != nil {
		return nil, nil, err
	}
	defer plain.Close()
	if image, err = io.ReadAll(progress.Reader(ctx, nil, io.LimitReader(plain, r.room+1))); err != nil {
		return nil, nil, err
	}
	if r.room -= int64(len(image)); r.room < 0 {
		return nil, nil, fmt.Errorf("the modules exceed the limit of %d bytes", maxModuleBytes)
	}
	needs, soft, err := dependencies(image)
	if err != nil {
		return nil, nil, err
	}
	for _, alias := range soft {
		providers, err := r.index.providers(canonical(alias))
		if err != nil {
			return nil, nil, err
		}
		needs = append(needs, providers...)
	}
	return image, needs, nil
}

// maxModinfo bounds a module's description. Drivers that list thousands of
// devices reach a few hundred kilobytes.
const maxModinfo = 4 << 20

// dependencies reads a module's .modinfo section: the modules whose symbols it
// uses, and the aliases of those that it wants loaded before it.
func dependencies(image []byte) (hard, soft []string, err error) {
	f, err := elf.NewFile(bytes.NewReader(image))
	if err != nil {
		return nil, nil, errors.New("it is not an ELF file")
	}
	section := f.Section(".modinfo")
	if section == nil || section.Size > maxModinfo {
		return nil, nil, errors.New("it has no usable .modinfo section")
	}
	info, err := section.Data()
	if err != nil {
		return nil, nil, fmt.Errorf("read .modinfo: %w", err)
	}
	for field := range strings.SplitSeq(string(info), "\x00") {
		switch key, value, _ := strings.Cut(field, "="); key {
		case "depends":
			hard = append(hard, strings.FieldsFunc(value, func(r rune) bool { return r == ',' })...)
		case "softdep":
			_, before, _ := strings.Cut(value, "pre:")
			before, _, _ = strings.Cut(before, "post:")
			soft = append(soft, strings.Fields(before)...)
		}
	}
	return hard, soft, nil
}
