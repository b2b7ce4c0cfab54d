package selinux

import (
	"cmp"
	"errors"
	"slices"
	"strings"
)

// alias says that what is at or below from is labelled as if it were at to.
type alias struct{ from, to string }

// loadAliases returns the function that gives the path to look up for a file.
func loadAliases(read func(string) ([]byte, error), dialect Dialect) (func(string) string, error) {
	var files [2][]alias // the administrator's, then the distribution's
	for i, suffix := range []string{".subs", ".subs_dist"} {
		err := eachLine(read, mainFile+suffix, func(fields []string) error {
			if len(fields) != 2 {
				return errors.New("an alias is two paths")
			}
			files[i] = append(files[i], alias{fields[0], fields[1]})
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	if dialect == Libselinux {
		return func(path string) string { return replaceOnce(files[1], replaceOnce(files[0], path)) }, nil
	}
	targets := map[string]string{}
	for _, a := range slices.Concat(files[:]...) {
		targets[a.from] = a.to
	}
	return func(path string) string { return replaceOnTheWay(targets, path) }, nil
}

// replaceOnce applies the last alias that leads to path.
func replaceOnce(aliases []alias, path string) string {
	for _, a := range slices.Backward(aliases) {
		if rest, ok := strings.CutPrefix(path, a.from); ok && (rest == "" || rest[0] == '/') {
			return cmp.Or(strings.TrimSuffix(a.to, "/")+rest, "/")
		}
	}
	return path
}

// replaceOnTheWay goes down path name by name, and continues from the target of
// each alias that it meets.
func replaceOnTheWay(targets map[string]string, path string) string {
	for end := 2; end <= len(path); end++ {
		if end < len(path) && path[end] != '/' {
			continue
		}
		if to, ok := targets[path[:end]]; ok {
			to = strings.TrimSuffix(to, "/")
			path, end = to+path[end:], len(to)
		}
	}
	return cmp.Or(path, "/")
}
