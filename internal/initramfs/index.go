package initramfs

import (
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/format/text"
	"github.com/sheaf/sheaf/internal/tree"
)

const (
	builtinList = "modules.builtin"
	aliasList   = "modules.alias"
	maxListSize = 16 << 20
)

var moduleFileName = regexp.MustCompile(`^([0-9A-Za-z_.+-]{1,64})\.ko(\.xz|\.zst|\.gz)?$`)

// moduleIndex is one kernel's directory of modules. It goes by the modules
// themselves rather than modules.dep, which is missing or stale wherever a
// package was unpacked without running depmod.
type moduleIndex struct {
	files            map[string]moduleFile // by module name
	builtin, aliases tree.Body             // nil where the list is missing
}

type moduleFile struct {
	path string
	body tree.Body
}

func newModuleIndex() *moduleIndex { return &moduleIndex{files: map[string]moduleFile{}} }

// add notes a file of the directory, by its path in there.
func (x *moduleIndex) add(file string, body tree.Body) {
	switch file {
	case builtinList:
		x.builtin = body
	case aliasList:
		x.aliases = body
	}
	name := moduleName(file)
	// As for depmod, updates/ overrides the kernel's own modules.
	if _, taken := x.files[name]; name != "" && (!taken || strings.HasPrefix(file, "updates/")) {
		x.files[name] = moduleFile{file, body}
	}
}

// moduleName is the name of the module in a file, or "" if it holds none.
func moduleName(file string) string {
	match := moduleFileName.FindStringSubmatch(path.Base(file))
	if match == nil {
		return ""
	}
	return canonical(match[1])
}

func canonical(name string) string { return strings.ReplaceAll(name, "-", "_") }

// providers lists the modules that a soft dependency such as "crc32c" may mean.
func (x *moduleIndex) providers(alias string) ([]string, error) {
	if _, ok := x.files[alias]; ok {
		return []string{alias}, nil
	}
	list, err := readList(aliasList, x.aliases)
	// The crypto API's portable drivers can be found without the list.
	names := []string{strings.TrimPrefix(alias, "crypto_") + "_generic"}
	for line := range strings.Lines(canonical(list)) {
		if name, ok := strings.CutPrefix(line, "alias "+alias+" "); ok {
			names = append(names, strings.TrimSpace(name))
		}
	}
	return names, err
}

// Lacks returns those of the named drivers that the kernel is known to have
// neither as a module nor built in.
func (k *Kernel) Lacks(names ...string) ([]string, error) {
	if k.modules == nil || k.modules.builtin == nil {
		return nil, nil
	}
	list, err := readList(builtinList, k.modules.builtin)
	if err != nil {
		return nil, err
	}
	lacking := slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		_, ok := k.modules.files[canonical(name)]
		return ok
	})
	for file := range strings.FieldsSeq(list) {
		builtin := moduleName(file)
		lacking = slices.DeleteFunc(lacking, func(name string) bool { return canonical(name) == builtin })
	}
	return lacking, nil
}

// HasModules reports whether a directory of modules was found for the kernel.
func (k *Kernel) HasModules() bool { return k.modules != nil }

func readList(name string, body tree.Body) (string, error) {
	if body == nil {
		return "", nil
	}
	if body.Size() > maxListSize {
		return "", fmt.Errorf("%s exceeds the limit of %d bytes", name, maxListSize)
	}
	data, err := tree.ReadAll(body)
	return string(text.Normalize(data)), err
}
