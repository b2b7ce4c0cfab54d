package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/testkit"
)

func init() { suites["scale"] = benchScale }

// scaleSteps are run in this order on a pair of images, in the directory DIR.
var scaleSteps = []struct{ name, command string }{
	{"pull", "pull DIR/old -t old --keep-blobs=false"},
	{"delta create", "delta create old DIR/new DIR/oci.delta"},
	{"delta import", "delta import DIR/oci.delta -t new"},
	{"", "rm new"},
	{"prune", "prune"},
	{"dense create", "delta create --dense old DIR/new DIR/dense.delta"},
	{"dense import", "delta import DIR/dense.delta -t new"},
	{"fsck", "fsck"},
	{"all views", "unify --views podman,ostree,disk"},
}

// benchScale counts CPU time, which follows the work whatever the disk does.
func benchScale(b *B) {
	xfs := b.XFS(40 << 30)
	run := func(write func(dir string, updated bool)) []Sample {
		dir := b.TempDir()
		defer func() { b.Check(errors.Join(os.RemoveAll(dir), os.RemoveAll(xfs+"/store"))) }()
		write(dir+"/old", false)
		write(dir+"/new", true)
		var samples []Sample
		for _, step := range scaleSteps {
			samples = append(samples, b.RunSheaf(xfs+"/store", strings.Fields(strings.ReplaceAll(step.command, "DIR", dir))...))
			b.Logf("%s: %v CPU", step.command, samples[len(samples)-1].CPU)
		}
		return samples
	}
	copies := func(n int) func(string, bool) {
		return func(dir string, updated bool) {
			b.writeCopies(dir, b.Archive(map[bool]string{false: pairs[0].Old, true: pairs[0].New}[updated]), n)
		}
	}
	one, ten, huge := run(copies(1)), run(copies(10)), run(b.writeHugeFile)
	for i, step := range scaleSteps {
		if step.name == "" {
			continue
		}
		b.CompareTime(step.name+", ten copies: CPU", ten[i].CPU, "one copy", one[i].CPU, 0)
		b.CompareSize(step.name+", ten copies: RSS", ten[i].RSS, "one copy", one[i].RSS, 0)
		b.LimitTime(step.name+", one 5 GB file: CPU", huge[i].CPU, 0)
		b.LimitSize(step.name+", one 5 GB file: RSS", huge[i].RSS, 0)
	}
	benchManyImages(b, xfs+"/many")
}

// benchManyImages measures a store of 500 images that share 31 of their 32 layers.
func benchManyImages(b *B, dir string) {
	ctx := context.Background()
	st, err := store.Open(ctx, dir, store.Options{Create: true})
	b.Check(err)
	layers := make([][]byte, 32)
	for n := range 500 + len(layers) - 1 {
		var files []testkit.Entry
		for i := range 20 {
			files = append(files, testkit.File(fmt.Sprintf("usr/%d/%d", n, i), testkit.Noise(uint64(n*20+i), 200)))
		}
		if layers[min(n, len(layers)-1)] = testkit.Tar(files...); n < len(layers)-1 {
			continue
		}
		built := testkit.Image{Layers: layers}.Build()
		img, err := image.Load(ctx, image.Blobs(built.Blobs), built.Descriptor)
		b.Check(err)
		_, err = st.Add(ctx, trust.BuiltHere(img), store.AddOptions{Names: []string{fmt.Sprint("example.com/os:", n)}, KeepBlobs: true})
		b.Check(err)
	}
	b.Check(st.Close())
	b.LimitTime("500 images: ls", b.Median(func() Sample { return b.RunSheaf(dir, "ls") }).Wall, 100*time.Millisecond)
	for _, command := range []string{"df", "prune", "fsck"} {
		sample := b.RunSheaf(dir, command)
		b.LimitTime("500 images: "+command+": CPU", sample.CPU, 0)
		b.LimitSize("500 images: "+command+": RSS", sample.RSS, 0)
	}
}
