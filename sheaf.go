// Package sheaf has what sheaf's Go packages share: the kinds of error, progress,
// and reading and writing images as files.
//
//   - [github.com/sheaf/sheaf/delta] makes, inspects and applies deltas,
//     and restores layers from their parses.
//   - [github.com/sheaf/sheaf/store] keeps images, and serves them as a
//     registry mirror.
//
// Images are go-containerregistry's [v1.Image]. No call changes the process: not
// its environment, its logging or its garbage collector. A program written against
// one release of these packages builds and works with every later one.
package sheaf

import (
	"context"
	"fmt"
	"io"
	"os"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/sheaf/sheaf/internal/bridge"
	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// The kinds of error, for [errors.Is]. An error may be of several kinds, or of none.
var (
	// ErrNotFound says that an image, a blob or a file is not there.
	ErrNotFound = bridge.ErrNotFound
	// ErrDamaged says that bytes are not what their digest promises, or that an archive or
	// a compressed layer is cut short or cannot be unpacked.
	ErrDamaged = bridge.ErrDamaged
	// ErrOldImage says that a delta was given another old image than its own, old
	// files that are missing or have changed, or only files where it needs layers.
	ErrOldImage = bridge.ErrOldImage
	// ErrInexact says that a layer's compressed form was asked for, and neither that
	// nor its parse is at hand. Its tar stream can still be read.
	ErrInexact = bridge.ErrInexact
	// ErrRefused says that an image has not passed the signature policy.
	ErrRefused = bridge.ErrRefused
	// ErrNoSpace says that a disk is full, or would be.
	ErrNoSpace = bridge.ErrNoSpace
	// ErrNoMemory says that a delta cannot be applied in the memory that there is.
	ErrNoMemory = bridge.ErrNoMemory
)

// An Event is a message, or a step of a long task. It has the fields of a line of
// `sheaf --progress json`.
type Event struct {
	// Type is "message", or for a task "start", "progress" or "done".
	Type string
	// Level is "debug", "info" or "warn". The text of Message may change.
	Level, Message string
	// Task names the work, of which Bytes are done. Total is 0 if it is unknown.
	Task         string
	Bytes, Total int64
}

// WithProgress returns a context in which sheaf's calls report to a function. Its
// calls never overlap, and the work waits for them.
func WithProgress(ctx context.Context, report func(Event)) context.Context {
	return progress.With(ctx, progress.NewFunc(func(e progress.Event) { report(Event(e)) }, progress.Debug))
}

// An Image holds files or locks until it is closed. Its layers are verified as they
// are read, so only a reader that reaches [io.EOF] has had the right bytes. They are
// read under the context of the call that returned the image.
type Image interface {
	v1.Image
	io.Closer
}

// OpenImage opens the image in an OCI layout, an OCI archive or a docker archive.
// ref is a path, or oci:PATH:NAME or oci-archive:PATH:NAME to choose among several.
// Of an index it takes this machine's platform. A compressed archive is unpacked
// in [os.TempDir].
func OpenImage(ctx context.Context, ref string) (Image, error) {
	parsed, scratch := image.ParseRef(ref), image.Scratch{Dir: os.TempDir()}
	if parsed.Transport != image.NoTransport && !parsed.Transport.IsFile() {
		return nil, fmt.Errorf("read %s: it is not a layout or an archive", ref)
	}
	img, err := image.Open(ctx, parsed, image.Platform{}, scratch)
	if err != nil {
		return nil, bridge.Public(fmt.Errorf("read %s: %w", ref, err))
	}
	return &bridge.Closable{Image: bridge.Out(ctx, img, scratch), Closer: img}, nil
}

// WriteImage writes an image, whole or not at all, to an OCI archive at a path or to
// the layout oci:PATH[:NAME]. It returns the digest that the image has there. That is
// its own unless a layer had to be compressed anew: see [ErrInexact].
func WriteImage(ctx context.Context, ref string, img v1.Image) (v1.Hash, error) {
	in, err := bridge.In(img)
	if err != nil {
		return v1.Hash{}, bridge.Public(err)
	}
	defer in.Close()
	dest := image.ParseRef(ref)
	written, err := image.Write(ctx, in, dest, image.WriteOptions{Scratch: image.Scratch{Dir: disk.OutputDir(dest.Location, os.TempDir())}})
	if err != nil {
		return v1.Hash{}, bridge.Public(fmt.Errorf("write %s: %w", ref, err))
	}
	return v1.NewHash(string(written))
}
