package layerdir

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

// Verify reads the whole directory dest and returns its first difference from
// the plan. It reads no pool object, so damage to the pool does not count here.
func (p *Plan) Verify(ctx context.Context, dest string) error {
	root, err := disk.OpenHandle(dest)
	if err != nil {
		return err
	}
	defer root.Close()
	v := verifier{ctx, map[*tree.Inode]uint64{}}
	return v.verify(root, "/", ".", p.Tree.Root)
}

type verifier struct {
	ctx    context.Context
	inodes map[*tree.Inode]uint64
}

func (v *verifier) verify(dir *disk.Handle, at, name string, n *tree.Inode) error {
	if v.ctx.Err() != nil {
		return context.Cause(v.ctx)
	}
	if err := v.verifyInode(dir.Path(name), n); err != nil {
		if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
			err = pathErr.Err
		}
		return fmt.Errorf("%q: %w", at, err)
	}
	if !n.IsDir() {
		return nil
	}
	sub, err := dir.Sub(name)
	if err != nil {
		return err
	}
	defer sub.Close()
	found, err := os.ReadDir(sub.Path("."))
	if err != nil {
		return err
	}
	for _, entry := range found {
		if n.Children[entry.Name()] == nil {
			return fmt.Errorf("%q: not part of the layer", path.Join(at, entry.Name()))
		}
	}
	for _, child := range n.Names() {
		if err := v.verify(sub, path.Join(at, child), child, n.Children[child]); err != nil {
			return err
		}
	}
	return nil
}

func (v *verifier) verifyInode(file string, n *tree.Inode) error {
	var st unix.Stat_t
	if err := unix.Lstat(file, &st); err != nil {
		return err
	}
	if first, ok := v.inodes[n]; ok {
		if first != st.Ino {
			return errors.New("no longer a hardlink")
		}
		return nil
	}
	v.inodes[n] = st.Ino
	mode := n.Mode
	if mode.Type() == tree.Symlink {
		mode = tree.Symlink | 0o777
	}
	// Outside 32 bits, filesystems clamp times each in their own way.
	mtime := n.Mtime.Unix()
	switch {
	case tree.Mode(st.Mode) != mode:
		return fmt.Errorf("mode is %o, not %o", st.Mode, mode)
	case st.Uid != n.UID || st.Gid != n.GID:
		return fmt.Errorf("owner is %d:%d, not %d:%d", st.Uid, st.Gid, n.UID, n.GID)
	case st.Rdev != unix.Mkdev(n.Major, n.Minor):
		return errors.New("the device number differs")
	case n.IsRegular() && st.Size != n.Size():
		return fmt.Errorf("size is %d, not %d", st.Size, n.Size())
	}
	if err := errors.Join(v.verifyContent(file, n), verifyXattrs(file, n)); err != nil {
		return err
	}
	if !n.IsDir() && mtime >= 0 && mtime <= math.MaxInt32 && st.Mtim.Sec != mtime {
		return errors.New("the modification time differs")
	}
	return nil
}

var errContent = errors.New("the content differs")

func (v *verifier) verifyContent(file string, n *tree.Inode) error {
	if n.Mode.Type() == tree.Symlink {
		if target, err := os.Readlink(file); err != nil || target == n.Target {
			return err
		}
		return errors.New("the link's target differs")
	}
	if n.Size() == 0 {
		return nil
	}
	f, err := disk.Open(file)
	if err != nil {
		return err
	}
	defer f.Close()
	same, err := sameContent(progress.Reader(v.ctx, nil, f), n.Body)
	if err == nil && !same {
		return errContent
	}
	return err
}

func sameContent(r io.Reader, body tree.Body) (bool, error) {
	if object, ok := body.(tree.Object); ok {
		got := fsverity.New(object.Digest().Algorithm())
		_, err := io.Copy(got, r)
		return got.Finish() == object.Digest(), err
	}
	f, err := body.Open()
	if err != nil {
		return false, err
	}
	defer f.Close()
	got, want := sha256.New(), sha256.New()
	_, gotErr := io.Copy(got, r)
	_, wantErr := io.Copy(want, f)
	return bytes.Equal(got.Sum(nil), want.Sum(nil)), errors.Join(gotErr, wantErr)
}

func verifyXattrs(file string, n *tree.Inode) error {
	got, err := disk.ListXattrs(file)
	if err != nil {
		return err
	}
	want := map[string]string{}
	for _, x := range n.Xattrs {
		want[x.Name] = x.Value
	}
	// The machine's security modules, and btrfs, label files as they see fit.
	maps.DeleteFunc(got, func(name, _ string) bool {
		_, wanted := want[name]
		return !wanted && name != "security.capability" && (strings.HasPrefix(name, "security.") || strings.HasPrefix(name, "btrfs."))
	})
	if !maps.Equal(got, want) {
		return errors.New("the extended attributes differ")
	}
	return nil
}
