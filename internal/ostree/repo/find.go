package repo

import (
	"cmp"
	"errors"
	"os"
)

// ErrNoSystemRepo says that no repository was named, and the machine has none.
var ErrNoSystemRepo = errors.New("find ostree repository: this system has none")

// Find returns dir or, if that is empty, $OSTREE_REPO or the system's repository.
func Find(dir string) (string, error) {
	if dir = cmp.Or(dir, os.Getenv("OSTREE_REPO")); dir != "" {
		return dir, nil
	}
	for _, system := range SystemPaths {
		if _, err := os.Stat(system); err == nil {
			return system, nil
		}
	}
	return "", ErrNoSystemRepo
}
