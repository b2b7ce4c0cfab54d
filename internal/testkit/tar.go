package testkit

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"time"

	"github.com/klauspost/compress/zstd"
)

// Entry is a member of a tar to be built. Set fields of its Header to vary it.
type Entry struct {
	tar.Header
	Body []byte
}

// File is a regular file, 0644 and root's.
func File[T string | []byte](name string, body T) Entry {
	return Entry{tar.Header{Typeflag: tar.TypeReg, Name: name, Mode: 0o644}, []byte(body)}
}

// Dir is a directory, 0755 and root's.
func Dir(name string) Entry {
	return Entry{Header: tar.Header{Typeflag: tar.TypeDir, Name: name, Mode: 0o755}}
}

// Symlink is a symbolic link.
func Symlink(name, target string) Entry {
	return Entry{Header: tar.Header{Typeflag: tar.TypeSymlink, Name: name, Linkname: target, Mode: 0o777}}
}

// Hardlink is another name for target.
func Hardlink(name, target string) Entry {
	return Entry{Header: tar.Header{Typeflag: tar.TypeLink, Name: name, Linkname: target, Mode: 0o644}}
}

// Special is a device or FIFO, by its tar type.
func Special(name string, typeflag byte, major, minor int64) Entry {
	return Entry{Header: tar.Header{Typeflag: typeflag, Name: name, Mode: 0o600, Devmajor: major, Devminor: minor}}
}

// Perm returns e with other permission bits.
func (e Entry) Perm(mode int64) Entry {
	e.Mode = mode
	return e
}

// Owner returns e with another owner.
func (e Entry) Owner(uid, gid int) Entry {
	e.Uid, e.Gid = uid, gid
	return e
}

// Xattr returns e with one more extended attribute.
func (e Entry) Xattr(name, value string) Entry {
	records := map[string]string{"SCHILY.xattr." + name: value}
	for key, value := range e.PAXRecords {
		records[key] = value
	}
	e.PAXRecords = records
	return e
}

// Tar builds a layer. It panics on an entry that archive/tar cannot write.
func Tar(entries ...Entry) []byte {
	var out bytes.Buffer
	w := tar.NewWriter(&out)
	for _, e := range entries {
		e.Size = int64(len(e.Body))
		if e.ModTime.IsZero() && e.Typeflag != tar.TypeXGlobalHeader {
			e.ModTime = time.Unix(0, 0)
		}
		must(w.WriteHeader(&e.Header))
		_, err := w.Write(e.Body)
		must(err)
	}
	must(w.Close())
	return out.Bytes()
}

// ReadTar is the reverse of Tar.
func ReadTar(layer io.Reader) ([]Entry, error) {
	var entries []Entry
	for r := tar.NewReader(layer); ; {
		header, err := r.Next()
		if errors.Is(err, io.EOF) {
			return entries, nil
		}
		if err != nil {
			return nil, err
		}
		body, err := io.ReadAll(r)
		if err != nil {
			return nil, err
		}
		entries = append(entries, Entry{*header, body})
	}
}

// Gzip compresses data as one gzip member.
func Gzip(data []byte) []byte {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, err := w.Write(data)
	must(err)
	must(w.Close())
	return out.Bytes()
}

// Zstd compresses data as one zstd frame.
func Zstd(data []byte) []byte {
	w, err := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithZeroFrames(true))
	must(err)
	return w.EncodeAll(data, nil)
}

// Noise returns n bytes that do not compress, the same for the same seed.
func Noise(seed uint64, n int) []byte {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], seed)
	data := make([]byte, n)
	_, _ = rand.NewChaCha8(key).Read(data)
	return data
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}
