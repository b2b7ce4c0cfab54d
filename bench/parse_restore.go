package main

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"log"
	"math"
	"os"
	"strconv"

	"github.com/sheaf/sheaf/internal/format/layerparse"
)

// restoreCommand makes this program restore layers and do nothing else, so
// that its time and memory are those of the codec.
const restoreCommand = "restore-layers"

func init() {
	if len(os.Args) > 2 && os.Args[1] == restoreCommand {
		if err := restoreLayers(os.Args[2], os.Args[3:]); err != nil {
			log.Fatalf("bench: %v", err)
		}
		os.Exit(0)
	}
}

// restore measures restoreLayers in a process of its own. The memory is what it
// adds to that of this large program with nothing to do.
func (b *B) restore(times int, layers ...string) Sample {
	self, err := os.Executable()
	b.Check(err)
	command := []string{restoreCommand, strconv.Itoa(times)}
	s := b.Run(self, append(command, layers...)...)
	s.RSS -= b.Run(self, command...).RSS
	return s
}

// restoreLayers takes a parse, a tar and a digest for each layer. Each tar
// stands for so many copies of itself.
func restoreLayers(copies string, layers []string) error {
	times, err := strconv.Atoi(copies)
	for ; err == nil && len(layers) >= 3; layers = layers[3:] {
		err = restoreLayer(layers[0], layers[1], layers[2], times)
	}
	return err
}

func restoreLayer(parsePath, tarPath, digest string, times int) error {
	parse, err := os.Open(parsePath)
	if err != nil {
		return err
	}
	defer parse.Close()
	tar, err := os.Open(tarPath)
	if err != nil {
		return err
	}
	defer tar.Close()
	sum := sha256.New()
	// More jobs than it ever uses give the memory of the largest machine.
	if err := layerparse.Restore(context.Background(), sum, parse, repeated(tar, times), layerparse.Options{Jobs: 64}); err != nil {
		return err
	}
	if fmt.Sprintf("%x", sum.Sum(nil)) != digest {
		return fmt.Errorf("%s restores another blob", parsePath)
	}
	return nil
}

func repeated(f *os.File, times int) io.Reader {
	copies := make([]io.Reader, times)
	for i := range copies {
		copies[i] = io.NewSectionReader(f, 0, math.MaxInt64)
	}
	return io.MultiReader(copies...)
}
