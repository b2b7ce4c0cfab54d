package vm

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/progress"
)

// copyFile puts a durable copy of src at dst: a reflink, or else a copy with
// the same holes.
func (m *Manager) copyFile(ctx context.Context, src, dst string, perm fs.FileMode) error {
	in, err := disk.Open(src)
	if err != nil {
		return err
	}
	defer in.Close()
	out, err := disk.NewPending(dst, perm)
	if err != nil {
		return err
	}
	defer out.Discard()
	if err = out.Clone(in); errors.Is(err, disk.ErrNoReflink) {
		var info fs.FileInfo
		if info, err = in.Stat(); err != nil {
			return err
		}
		if err := m.Scratch.Guard().Need(disk.Usage(info)); err != nil {
			return err
		}
		if filepath.Base(dst) == upperFile {
			progress.Infof(ctx, "copying %s, since there are no reflinks here", progress.Bytes(disk.Usage(info)))
		}
		// A disk may hold many gigabytes. Closing it ends the copy at its next step.
		defer context.AfterFunc(ctx, func() { _ = in.Close() })()
		_, err = out.CloneOrCopy(in, m.Scratch.Guard())
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if err != nil {
		return err
	}
	return out.Commit()
}
