package tree

import (
	"errors"
	"fmt"
	"path"
	"strings"
)

var errLongName = fmt.Errorf("a name exceeds the limit of %d bytes", MaxName)

// Clean turns a name from a tar or a delta into a tree path. It refuses one
// that climbs out of the root or passes a limit.
func Clean(name string) (string, error) {
	p := path.Clean(strings.TrimLeft(name, "/"))
	switch {
	case p == ".":
		return "", nil
	case p == ".." || strings.HasPrefix(p, "../"):
		return "", errors.New("the path climbs out of the root")
	case strings.IndexByte(p, 0) >= 0:
		return "", errors.New("the path holds a NUL byte")
	case len(p) > MaxPath:
		return "", fmt.Errorf("the path exceeds the limit of %d bytes", MaxPath)
	case strings.Count(p, "/") >= MaxDepth:
		return "", fmt.Errorf("the path exceeds the limit of %d levels", MaxDepth)
	}
	if len(p) > MaxName {
		for name := range strings.SplitSeq(p, "/") {
			// The whiteout of the longest name is longer than that name.
			if len(strings.TrimPrefix(name, whiteoutPrefix)) > MaxName {
				return "", errLongName
			}
		}
	}
	return p, nil
}

// split cuts a tree path into its directory and its name.
func split(p string) (dir, name string) {
	i := strings.LastIndexByte(p, '/')
	return p[:max(i, 0)], p[i+1:]
}

func join(dir, name string) string {
	if dir == "" {
		return name
	}
	return dir + "/" + name
}
