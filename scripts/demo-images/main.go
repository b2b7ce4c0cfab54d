// Command demo-images writes old.oci-archive and new.oci-archive into a
// directory: two versions of a small image, made of files from the Go
// installation. As in an OS update, a few files change, and some of them lie
// inside a compressed initrd.
package main

import (
	"bytes"
	"io/fs"
	"log"
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/sheaf/sheaf/internal/testkit"
)

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: demo-images GOROOT DIR")
	}
	goroot := os.DirFS(os.Args[1])
	for _, version := range []string{"old", "new"} {
		files := func(from, to string, patched bool) []testkit.Entry {
			entries, err := collect(goroot, from, to, patched && version == "new")
			if err != nil {
				log.Fatal(err)
			}
			return entries
		}
		initrd := testkit.Gzip(testkit.Tar(files("src/crypto/tls", "lib", true)...))
		built := testkit.Image{Name: "demo:" + version, Layers: [][]byte{
			testkit.Tar(files("src/go", "usr/share/go", false)...),
			testkit.Tar(files("src/net", "usr/share/net", true)...),
			testkit.Tar(testkit.File("boot/initrd.img", initrd), testkit.File("etc/os-release", "VERSION="+version+"\n")),
		}}.Build()
		archive := testkit.Tar(testkit.LayoutEntries(built.Blobs, built.Descriptor)...)
		if err := os.WriteFile(filepath.Join(os.Args[2], version+".oci-archive"), archive, 0o644); err != nil {
			log.Fatal(err)
		}
	}
}

// collect reads the files below from. If patched, every tenth Go file has a
// word replaced throughout.
func collect(fsys fs.FS, from, to string, patched bool) (entries []testkit.Entry, err error) {
	err = fs.WalkDir(fsys, from, func(name string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		data, err := fs.ReadFile(fsys, name)
		if patched && len(entries)%10 == 0 && strings.HasSuffix(name, ".go") {
			data = bytes.ReplaceAll(data, []byte("errors.New("), []byte("fmt.Errorf("))
		}
		entries = append(entries, testkit.File(path.Join(to, strings.TrimPrefix(name, from)), data))
		return err
	})
	return entries, err
}
