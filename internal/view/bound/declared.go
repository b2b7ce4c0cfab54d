// Package bound owns logically bound images: the containers that a bootable
// image declares in /usr/lib/bootc/bound-images.d, and the record of which
// images of the store stand for them. They live as long as their host image.
package bound

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/format/text"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/tree"
)

// Dir holds the declarations: links to podman's Quadlet units.
const Dir = "/usr/lib/bootc/bound-images.d"

// Limits, well above real use.
const (
	MaxImages   = 256
	MaxUnitSize = 1 << 20
)

// sections says where each kind of unit names its image.
var sections = map[string]string{".image": "Image", ".container": "Container"}

// Declared returns the names of the images that a filesystem binds, sorted. Each
// is the name of an image in a registry, never a reference to a local file.
func Declared(t *tree.Tree) ([]string, error) {
	dir, _, err := t.Resolve(Dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var names []string
	for _, file := range dir.Names() {
		section, ok := sections[path.Ext(file)]
		if !ok {
			continue
		}
		if len(names) == MaxImages {
			return nil, fmt.Errorf("%s exceeds the limit of %d images", Dir, MaxImages)
		}
		var name string
		unit, err := t.ReadFile(path.Join(Dir, file), MaxUnitSize)
		if err == nil {
			name, err = imageOf(unit, section)
		}
		if err != nil {
			return nil, fmt.Errorf("%q: %w", path.Join(Dir, file), err)
		}
		names = append(names, name)
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}

// imageOf reads Image= from a section of a systemd unit.
func imageOf(unit []byte, section string) (name string, err error) {
	var current, line string
	for part := range strings.Lines(string(text.Normalize(unit))) {
		if part = strings.TrimSpace(part); strings.HasPrefix(part, "#") || strings.HasPrefix(part, ";") {
			continue
		}
		if start, continued := strings.CutSuffix(part, `\`); continued {
			line += start + " "
			continue
		}
		part, line = line+part, ""
		key, value, _ := strings.Cut(part, "=")
		switch key, value = strings.TrimSpace(key), strings.Trim(value, " \t\""); {
		case strings.HasPrefix(part, "["):
			current = strings.Trim(part, "[]")
		case current == section && key == "Image":
			name = strings.TrimPrefix(value, "docker://")
		case current == section && key == "AuthFile" && value != "":
			return "", errors.New("AuthFile is not supported: bound images are pulled with the logins of their host image")
		}
	}
	switch {
	case name == "":
		return "", fmt.Errorf("it has no Image in [%s]", section)
	case strings.Contains(name, "%"):
		return "", fmt.Errorf("the image %.100q has a systemd specifier, which only a running system can expand", name)
	case image.ParseRef(name).Transport != image.NoTransport:
		return "", fmt.Errorf("the image %.100q is not in a registry", name)
	}
	return name, image.CheckName(name)
}
