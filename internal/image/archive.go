package image

import (
	"archive/tar"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/compression"
	"github.com/sheaf/sheaf/internal/format/tarscan"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

const maxArchiveMembers = 1_000_000

// archive is a tar file that is read in place.
type archive struct {
	file    *os.File
	members map[string]member
	// cut is why the list of members ends early, if it does. It is reported only
	// when something turns out to be missing.
	cut error
}

type member struct {
	offset, size int64
	link         string
}

// openArchive indexes the archive in f, which it takes over. One that is
// compressed or cannot seek is first copied to scratch space.
func openArchive(ctx context.Context, f *os.File, scratch Scratch) (*archive, error) {
	head := make([]byte, compression.SniffLength)
	n, err := f.ReadAt(head, 0)
	info, statErr := f.Stat()
	if statErr != nil || !info.Mode().IsRegular() || (err != nil && !errors.Is(err, io.EOF)) || compression.Detect(head[:n]) != compression.None {
		defer f.Close()
		spool, err := spoolArchive(ctx, f, scratch)
		if err != nil {
			return nil, err
		}
		f = spool.File
	}
	a := &archive{file: f, members: map[string]member{}}
	if a.cut = a.index(ctx); a.cut != nil && (len(a.members) == 0 || ctx.Err() != nil) {
		return nil, errors.Join(a.cut, f.Close())
	}
	return a, nil
}

func spoolArchive(ctx context.Context, f *os.File, scratch Scratch) (*disk.File, error) {
	task := progress.Start(ctx, "read archive", 0)
	defer task.Done()
	// A read from an idle pipe would outlast ctx.
	in, out := io.Pipe()
	defer in.Close()
	defer context.AfterFunc(ctx, func() { out.CloseWithError(context.Cause(ctx)) })()
	go func() {
		_, err := io.Copy(out, f)
		out.CloseWithError(err)
	}()
	plain, _, err := compression.NewReader(in)
	if err != nil {
		return nil, err
	}
	defer plain.Close()
	spool, _, err := scratch.Spool(progress.Reader(ctx, task, plain))
	return spool, err
}

func (a *archive) index(ctx context.Context) error {
	size, err := a.file.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	in := io.NewSectionReader(a.file, 0, size)
	scanner := tarscan.NewScanner(progress.Reader(ctx, nil, in), io.Discard)
	for range maxArchiveMembers {
		h, err := scanner.Next()
		if err == io.EOF { //nolint:errorlint // a wrapped EOF is the stream's failure
			return nil
		}
		if err != nil {
			return err
		}
		name := memberName(h.Name)
		switch {
		case h.Sparse:
			return fmt.Errorf("%q is stored sparse; make the archive without --sparse", h.Name)
		case h.IsFile() && h.Size > size-scanner.Offset():
			return fmt.Errorf("the archive is truncated inside %q", h.Name)
		case h.IsFile():
			a.members[name] = member{offset: scanner.Offset(), size: h.Size}
			scanner.Elide()
			if _, err := in.Seek(h.Size, io.SeekCurrent); err != nil {
				return err
			}
		case h.Typeflag == tar.TypeSymlink:
			a.members[name] = member{link: memberName(path.Join(path.Dir(name), h.Linkname))}
		case h.Typeflag == tar.TypeLink:
			a.members[name] = member{link: memberName(h.Linkname)}
		}
	}
	return fmt.Errorf("the archive exceeds the limit of %d members", maxArchiveMembers)
}

func memberName(name string) string { return path.Clean("/" + name) }

func (a *archive) body(name string) (tree.Body, error) {
	name = memberName(name)
	for range 40 {
		m, ok := a.members[name]
		switch {
		case !ok && a.cut != nil:
			return nil, a.cut
		case !ok:
			return nil, fs.ErrNotExist
		case m.link == "":
			return tree.Section{In: a.file, Offset: m.offset, Length: m.size}, nil
		}
		name = m.link
	}
	return nil, fmt.Errorf("%q is a loop of links", name)
}

func (a *archive) Close() error { return a.file.Close() }
