package main

import (
	"bufio"
	"context"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/sheaf/sheaf/internal/format/tarscan"
	"github.com/sheaf/sheaf/internal/image"
)

func init() { suites["delta"] = benchDelta }

func benchDelta(b *B) {
	sizeTargets := map[string]float64{"patch13": 1, "patch12": 0.92, "add": 1, "major": 0.92}
	for _, pair := range pairs {
		out := filepath.Join(b.Work, pair.Name+".delta")
		peer, hasPeer := b.TarDiff(pair)
		ours := b.createDelta(pair, out)
		if hasPeer {
			timeTarget := 0.33
			if pair.Name == "add" {
				timeTarget = 0
			}
			b.CompareSize(pair.Name+": size", b.FileSize(out), "tar-diff", peer.Size, sizeTargets[pair.Name])
			b.CompareTime(pair.Name+": create", ours.Wall, "tar-diff", peer.Wall, timeTarget)
			b.CompareTime(pair.Name+": create, CPU time", ours.CPU, "tar-diff", peer.CPU, 0)
		} else {
			b.LimitSize(pair.Name+": size", b.FileSize(out), 0)
			b.LimitTime(pair.Name+": create", ours.Wall, 0)
		}
		b.LimitSize(pair.Name+": create, peak RSS", ours.RSS, 1e9)
		if pair.Name == "patch13" {
			benchImport(b, pair, out)
		} else { // every delta that is measured must also apply
			b.RunSheaf(b.TempDir(), "delta", "apply", "--from", b.Archive(pair.Old), out, out+".applied")
			b.Check(os.Remove(out + ".applied"))
		}
	}
}

var ociDeltaSizes = map[Pair]int64{}

func (b *B) createDelta(pair Pair, out string) Sample {
	sample := b.RunSheaf(b.TempDir(), "delta", "create", b.Archive(pair.Old), b.Archive(pair.New), out)
	ociDeltaSizes[pair] = b.FileSize(out)
	return sample
}

// OCIDeltaSize is the size of our delta in oci-delta's format, made once for all suites.
func (b *B) OCIDeltaSize(pair Pair) int64 {
	if _, done := ociDeltaSizes[pair]; !done {
		b.createDelta(pair, filepath.Join(b.TempDir(), "delta"))
	}
	return ociDeltaSizes[pair]
}

func benchImport(b *B, pair Pair, delta string) {
	inStore := func(held string, args ...string) Sample {
		return b.Median(func() Sample {
			store := b.TempDir()
			defer func() { b.Check(os.RemoveAll(store)) }()
			if held != "" {
				b.RunSheaf(store, "load", "-i", b.Archive(held))
			}
			return b.RunSheaf(store, args...)
		})
	}
	imported := inStore(pair.Old, "delta", "import", delta, "-t", "new")
	pulled := inStore("", "pull", "oci-archive:"+b.Archive(pair.New), "-t", "new")
	b.CompareTime(pair.Name+": import", imported.Wall, "sheaf pull of the new archive", pulled.Wall, 1)
	b.LimitSize(pair.Name+": import, peak RSS", imported.RSS, 100e6)
}

// TarDiffResult is what upstream's tar-diff made of a pair.
type TarDiffResult struct {
	Sample
	Size int64
}

var tarDiffResults = map[Pair]TarDiffResult{}

// TarDiff runs tar-diff on a pair, once for all suites, and reports whether it is
// on PATH. It gets all old layers as one tar and the changed layers as another,
// both uncompressed, so its time leaves out the gunzip that ours includes.
func (b *B) TarDiff(pair Pair) (TarDiffResult, bool) {
	if result, done := tarDiffResults[pair]; done || !onPath("tar-diff") {
		return result, done
	}
	dir := b.TempDir()
	defer func() { b.Check(os.RemoveAll(dir)) }()
	old, updated := b.openImage(pair.Old), b.openImage(pair.New)
	b.joinLayers(old, old.Layers, dir+"/old.tar")
	b.joinLayers(updated, b.ChangedLayers(pair), dir+"/new.tar")
	b.Logf("running tar-diff on %s", pair.Name)
	sample := b.Run("tar-diff", dir+"/old.tar", dir+"/new.tar", dir+"/diff")
	tarDiffResults[pair] = TarDiffResult{sample, b.FileSize(dir + "/diff")}
	return tarDiffResults[pair], true
}

// ChangedLayers are those that a layer pull fetches for a pair.
func (b *B) ChangedLayers(pair Pair) []image.Layer {
	held := b.openImage(pair.Old).Config.RootFS.DiffIDs
	return slices.DeleteFunc(b.openImage(pair.New).DistinctLayers(), func(l image.Layer) bool { return slices.Contains(held, l.DiffID) })
}

func (b *B) openImage(name string) *image.Image {
	img, err := image.Open(context.Background(), image.Ref{Location: b.Archive(name)}, image.Platform{}, image.Scratch{Dir: b.Work})
	b.Check(err)
	b.Cleanup(func() { _ = img.Close() })
	return img
}

// joinLayers writes the entries of layers as one tar.
func (b *B) joinLayers(img *image.Image, layers []image.Layer, path string) {
	out, err := os.Create(path)
	b.Check(err)
	defer out.Close()
	var end int64
	for _, l := range layers {
		// Each layer overwrites the end-of-archive blocks of the one before.
		stream, err := img.OpenTar(context.Background(), l)
		b.Check(err)
		start := end
		scanner := tarscan.NewScanner(bufio.NewReader(io.TeeReader(stream, io.NewOffsetWriter(out, start))), io.Discard)
		for {
			h, err := scanner.Next()
			if err == io.EOF { //nolint:errorlint // only a bare EOF is the end
				break
			}
			b.Check(err)
			end = start + scanner.Offset() + (h.Size+511)&^511
		}
		b.Check(stream.Close())
	}
}
