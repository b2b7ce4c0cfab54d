// Command chunk turns ordinary layers into an imitation of a bootc image, for make-corpus.
//
//	chunk LAYOUT COMPONENT_TAR... DERIVED_TAR
//
// Each component is named after its file, and its SELinux labels move from PAX
// records into ostree's objects. The layers in the OCI layout are not compressed.
package main

import (
	"bufio"
	"log"
	"os"
	"path/filepath"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/bootctest"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) < 4 {
		log.Fatal("usage: chunk LAYOUT COMPONENT_TAR... DERIVED_TAR")
	}
	layout, components, derived := os.Args[1], os.Args[2:len(os.Args)-1], os.Args[len(os.Args)-1]
	img := bootctest.Image{Image: testkit.Image{
		Arch:      "amd64",
		Config:    v1.ImageConfig{Cmd: []string{"/sbin/init"}, Env: []string{"PATH=/usr/sbin:/usr/bin"}},
		Layers:    [][]byte{testkit.Tar(bootctest.Unlabelled(read(derived))...)},
		LayerType: v1.MediaTypeImageLayer,
		Compress:  func(layer []byte) []byte { return layer },
	}}
	for _, path := range components {
		img.Components = append(img.Components, bootctest.Component{Name: filepath.Base(path), Entries: read(path)})
	}
	img.Chunked().WriteLayout(fatal{}, layout)
}

func read(path string) []testkit.Entry {
	f, err := os.Open(path)
	testkit.Check(fatal{}, err)
	defer f.Close()
	entries, err := testkit.ReadTar(bufio.NewReader(f))
	testkit.Check(fatal{}, err)
	return entries
}

// fatal ends the program where a test would fail.
type fatal struct{}

func (fatal) Helper() {}

func (fatal) Fatalf(format string, args ...any) { log.Fatalf(format, args...) }
