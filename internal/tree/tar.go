package tree

import (
	"archive/tar"
	"context"
	"fmt"
	"io"
)

// WriteTar writes the whole tree as one PAX archive, in Walk order. Equal trees
// give equal bytes. Sockets, which tar cannot hold, are left out.
func (t *Tree) WriteTar(ctx context.Context, w io.Writer) error {
	archive := tar.NewWriter(w)
	firstName := map[*Inode]string{}
	for p, n := range t.Walk() {
		if n.Mode.Type() == Socket {
			continue
		}
		h := header(p, n)
		if first, ok := firstName[n]; ok {
			h.Typeflag, h.Linkname, h.Size, h.PAXRecords = tar.TypeLink, first, 0, nil
		} else {
			firstName[n] = p
		}
		err := archive.WriteHeader(h)
		if err == nil && h.Size > 0 {
			err = Copy(ctx, archive, n.Body)
		}
		if err != nil {
			return fmt.Errorf("%q: %w", p, err)
		}
	}
	return archive.Close()
}

var tarTypes = map[Mode]byte{
	Regular: tar.TypeReg, Dir: tar.TypeDir, Symlink: tar.TypeSymlink, Char: tar.TypeChar, Block: tar.TypeBlock, FIFO: tar.TypeFifo,
}

func header(p string, n *Inode) *tar.Header {
	h := &tar.Header{
		Format: tar.FormatPAX, Typeflag: tarTypes[n.Mode.Type()], Name: p, Linkname: n.Target, Size: n.Size(),
		Mode: int64(n.Mode.Perm()), Uid: int(n.UID), Gid: int(n.GID), ModTime: n.Mtime,
		Devmajor: int64(n.Major), Devminor: int64(n.Minor),
	}
	if p == "" {
		h.Name = "./"
	} else if n.IsDir() {
		h.Name += "/"
	}
	if len(n.Xattrs) > 0 {
		h.PAXRecords = map[string]string{}
		for _, x := range n.Xattrs {
			h.PAXRecords[xattrPrefix+x.Name] = x.Value
		}
	}
	return h
}
