package initramfs

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/sheaf/sheaf/internal/tree"
)

// OpenKernel takes a kernel from this machine, to boot the image t. Its modules
// are the image's if that has any for its version. Otherwise they are looked
// for where a kernel package puts them: around the file, or in
// ../usr/lib/modules or ../lib/modules from there. A kernel that does not tell
// its version gets the image's only set as a last resort.
func OpenKernel(path string, t *tree.Tree) (*Kernel, error) {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return nil, fmt.Errorf("open kernel: %w", err)
	}
	body, err := openHostFile(path)
	if err != nil {
		return nil, fmt.Errorf("open kernel: %w", err)
	}
	k := &Kernel{Version: versionOf(body, filepath.Base(path)), Body: body}
	candidates := []string{filepath.Dir(path)}
	if k.Version != "" {
		if k.modules = treeModules(t, k.Version); k.modules != nil {
			return k, nil
		}
		for _, root := range moduleRoots {
			candidates = append(candidates, filepath.Join(filepath.Dir(path), "..", root, k.Version))
		}
	}
	for _, dir := range candidates {
		if _, err := os.Stat(filepath.Join(dir, builtinList)); err == nil {
			k.modules, err = indexDir(dir)
			return k, err
		}
	}
	k.modules = treeModules(t, k.Version)
	return k, nil
}

func indexDir(dir string) (*moduleIndex, error) {
	index := newModuleIndex()
	err := fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		info, err := entry.Info()
		if err == nil {
			index.add(path, tree.OnDisk{Path: filepath.Join(dir, path), Length: info.Size()})
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("read kernel modules in %s: %w", dir, err)
	}
	return index, nil
}

func openHostFile(path string) (tree.Body, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() || info.Size() == 0 {
		return nil, fmt.Errorf("%s is empty or not a regular file", path)
	}
	return tree.OnDisk{Path: path, Length: info.Size()}, nil
}
