package disk

import (
	"errors"
	"strings"

	"golang.org/x/sys/unix"
)

// IsXattrAlias reports whether name is the second one under which XFS shows an ACL.
func IsXattrAlias(name string) bool { return strings.HasPrefix(name, "trusted.SGI_ACL_") }

// ListXattrs returns the extended attributes of the file at path, without
// following a symbolic link there.
func ListXattrs(path string) (map[string]string, error) {
	xattrs := map[string]string{}
	names, err := readSized(func(p []byte) (int, error) { return unix.Llistxattr(path, p) })
	if errors.Is(err, unix.EOPNOTSUPP) {
		return xattrs, nil
	}
	if err != nil {
		return nil, pathError("list xattrs of", path, err)
	}
	for name := range strings.FieldsFuncSeq(names, func(r rune) bool { return r == 0 }) {
		if IsXattrAlias(name) {
			continue
		}
		if xattrs[name], err = readSized(func(p []byte) (int, error) { return unix.Lgetxattr(path, name, p) }); err != nil {
			return nil, pathError("read xattr "+name+" of", path, err)
		}
	}
	return xattrs, nil
}

// readSized asks for the size of a value and then for the value.
func readSized(read func([]byte) (int, error)) (string, error) {
	size, err := read(nil)
	if err != nil || size == 0 {
		return "", err
	}
	value := make([]byte, size)
	if size, err = read(value); err != nil {
		return "", err
	}
	return string(value[:size]), nil
}
