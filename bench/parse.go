package main

import (
	"compress/gzip"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"

	"github.com/klauspost/compress/zstd"
	"github.com/klauspost/pgzip"

	"github.com/sheaf/sheaf/internal/format/layerparse"
	"github.com/sheaf/sheaf/internal/image"
)

func init() { suites["parse"] = benchParse }

// layerEncoder is a compressor, and the most that its parses may be of its blobs.
type layerEncoder struct {
	name     string
	compress func(w io.Writer, tar io.Reader) error
	target   float64
}

func benchParse(b *B) {
	b.Need("gzip", "zstd")
	pair := pairs[0]
	img := b.openImage(pair.New)
	var tars, originals []string
	for i, l := range b.ChangedLayers(pair) {
		name := filepath.Join(b.Work, strconv.Itoa(i))
		save := func(path string, r io.ReadCloser, err error) {
			b.Check(err)
			defer r.Close()
			b.fill(path, func(w io.Writer) error {
				_, err := io.Copy(w, r)
				return err
			})
		}
		blob, err := image.OpenBlob(context.Background(), img.Source, l.Descriptor)
		save(name+".blob", blob, err)
		tar, err := img.OpenTar(context.Background(), l)
		save(name+".tar", tar, err)
		tars, originals = append(tars, name+".tar"), append(originals, name+".blob")
	}
	peer := b.Median(func() Sample {
		return b.Run("sh", append([]string{"-c", `gzip -6 --stdout "$@" >/dev/null`, "sh"}, tars...)...)
	})
	restored := b.parseLayers("pgzip, by skopeo", tars, originals, 0.01)
	b.CompareTime("pgzip, by skopeo: restore, CPU time", restored.CPU, "gzip -6", peer.CPU, 1)
	b.LimitSize("pgzip, by skopeo: restore, peak RSS", restored.RSS, 64e6)
	b.parseHugeLayer(tars)

	zstdAt := func(level zstd.EncoderLevel) func(io.Writer, io.Reader) error {
		return inProcess(func(w io.Writer) (io.WriteCloser, error) { return zstd.NewWriter(w, zstd.WithEncoderLevel(level)) })
	}
	for _, e := range []layerEncoder{
		{"klauspost zstd", zstdAt(zstd.SpeedDefault), 0.02},
		{"klauspost zstd, best", zstdAt(zstd.SpeedBestCompression), 0.02},
		{"Go's gzip", inProcess(func(w io.Writer) (io.WriteCloser, error) { return gzip.NewWriter(w), nil }), 0},
		{"gzip -6", byProgram("gzip", "-6"), 0},
		{"zstd -3", byProgram("zstd", "-3"), 0},
	} {
		var blobs []string
		for _, tar := range tars {
			blobs = append(blobs, tar+".blob")
			b.fill(tar+".blob", func(w io.Writer) error { return e.compress(w, b.open(tar)) })
		}
		restored := b.parseLayers(e.name, tars, blobs, e.target)
		b.CompareTime(e.name+": restore, CPU time", restored.CPU, "gzip -6", peer.CPU, 0)
		b.LimitSize(e.name+": restore, peak RSS", restored.RSS, 64e6)
	}
}

// parseLayers adds the size of the blobs' parses, and measures restoring them.
func (b *B) parseLayers(name string, tars, blobs []string, target float64) Sample {
	var size, parsed int64
	var args []string
	for i, blob := range blobs {
		parse, digest := b.makeParse(blob)
		size, parsed = size+b.FileSize(blob), parsed+b.FileSize(parse)
		args = append(args, parse, tars[i], digest)
	}
	b.CompareSize(name+": parses", parsed, "the layers", size, target)
	return b.Median(func() Sample { return b.restore(1, args...) })
}

// parseHugeLayer measures a layer of 5 GB: the given tars, over and over.
func (b *B) parseHugeLayer(tars []string) {
	joined := filepath.Join(b.Work, "joined")
	b.Run("sh", append([]string{"-c", `cat "$@" >"$0"`, joined}, tars...)...)
	times := int(5e9/b.FileSize(joined)) + 1
	b.fill(joined+".blob", func(w io.Writer) error {
		compress := inProcess(func(w io.Writer) (io.WriteCloser, error) { return pgzip.NewWriter(w), nil })
		return compress(w, repeated(b.open(joined), times))
	})
	parse, digest := b.makeParse(joined + ".blob")
	b.Check(os.Remove(joined + ".blob"))
	b.LimitSize("pgzip, a layer of 5 GB: restore, peak RSS", b.restore(times, parse, joined, digest).RSS, 64e6)
}

func (b *B) makeParse(blob string) (parse, digest string) {
	f, size, sum := b.open(blob), b.FileSize(blob), sha256.New()
	b.fill(blob+".parse", func(w io.Writer) error {
		return layerparse.Make(context.Background(), w, io.NewSectionReader(f, 0, size), layerparse.Options{TempDir: b.Work})
	})
	_, err := io.Copy(sum, f)
	b.Check(err)
	return blob + ".parse", fmt.Sprintf("%x", sum.Sum(nil))
}

func inProcess(open func(io.Writer) (io.WriteCloser, error)) func(io.Writer, io.Reader) error {
	return func(w io.Writer, tar io.Reader) error {
		z, err := open(w)
		if err != nil {
			return err
		}
		_, err = io.Copy(z, tar)
		return errors.Join(err, z.Close())
	}
}

func byProgram(program string, args ...string) func(io.Writer, io.Reader) error {
	return func(w io.Writer, tar io.Reader) error {
		cmd := exec.Command(program, args...)
		cmd.Stdin, cmd.Stdout = tar, w
		return cmd.Run()
	}
}

// open opens a file until the suite ends.
func (b *B) open(path string) *os.File {
	f, err := os.Open(path)
	b.Check(err)
	b.Cleanup(func() { _ = f.Close() })
	return f
}

// fill creates a file with what write gives.
func (b *B) fill(path string, write func(io.Writer) error) {
	f, err := os.Create(path)
	b.Check(err)
	b.Check(errors.Join(write(f), f.Close()))
}
