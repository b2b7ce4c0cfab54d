package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/transfer"
)

// PushOptions say how to push or copy an image.
type PushOptions struct {
	OpenOptions
	// PreserveDigests fails rather than write the source under another digest.
	PreserveDigests bool
}

// Pushed says what a push or a copy wrote.
type Pushed struct {
	transfer.Pushed
	// DigestChanged says that layers had to be recompressed, or an index left behind.
	DigestChanged bool `json:"digest_changed"`
	// Carried is set if the source was a registry, a layout or an archive.
	Carried *transfer.Contents `json:"carried,omitempty"`
}

// ErrIndexLeftBehind says that only one image of an index can be written.
var ErrIndexLeftBehind = errors.New("only one image of its index")

// Push writes an image, or a delta file, to a registry, or an image to any other
// kind of reference. A bare source is in the store or a file, and a bare
// destination that is not a path means a registry.
func (e *Engine) Push(ctx context.Context, source, dest image.Ref, opts PushOptions) (Pushed, error) {
	return e.send(ctx, "push", source, resolve.StoreOrFile, dest, opts)
}

// Copy is Push where a bare source that is not a path means a registry too.
func (e *Engine) Copy(ctx context.Context, source, dest image.Ref, opts PushOptions) (Pushed, error) {
	return e.send(ctx, "copy", source, resolve.FileOrRegistry, dest, opts)
}

// A sending is one push or copy.
type sending struct {
	*resolve.Resolver
	engine       *Engine
	opts         PushOptions
	verb         string
	source, dest image.Ref
	to           resolve.Place
}

func (e *Engine) send(ctx context.Context, verb string, source image.Ref, rule resolve.Rule, dest image.Ref, opts PushOptions) (result Pushed, err error) {
	s := sending{Resolver: e.resolver(ctx, opts.OpenOptions, ""), engine: e, opts: opts, verb: verb, source: source, dest: dest}
	if s.to, _ = s.Place(ctx, dest, resolve.FileOrRegistry); s.to != resolve.InRegistry && source == dest {
		return Pushed{}, fmt.Errorf("%s %s: name a destination", verb, source)
	}
	if s.to == resolve.InFile {
		if info, err := os.Stat(dest.Location); err == nil && info.IsDir() && dest.Transport == image.NoTransport {
			s.dest.Transport = image.OCILayout
		}
		s.Scratch = e.scratchFor(ctx, dest.Location)
	}
	from, err := s.Place(ctx, source, rule)
	if err != nil {
		return Pushed{}, err
	}
	holdsIndexes := func(p resolve.Place) bool { return p == resolve.InRegistry || p == resolve.InFile }
	if holdsIndexes(from) && holdsIndexes(s.to) && dest.Transport != image.DockerArchive {
		result, err = s.whole(ctx, from)
	} else {
		result, err = s.oneImage(ctx, rule)
	}
	if other, ok := errors.AsType[*image.NotImageError](err); ok && other.IsDelta() && s.to == resolve.InRegistry {
		return s.delta(ctx)
	}
	return result, err
}

func (s sending) failed(what string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s %s to %s: %w", s.verb, what, s.dest, err)
}

func (s sending) whole(ctx context.Context, from resolve.Place) (Pushed, error) {
	w, err := s.ReadWhole(ctx, s.source, from)
	if err != nil {
		return Pushed{}, err
	}
	defer w.Close()
	result := Pushed{Pushed: transfer.Pushed{Destination: s.dest.String(), Digest: w.Root.Digest}, DigestChanged: w.Flattened}
	if w.Flattened {
		err = s.leaveIndex(ctx, w.Images[0], "the source holds")
	}
	if err == nil && s.to == resolve.InRegistry {
		result.Pushed, err = w.Push(ctx, s.Client, s.dest.String())
	} else if err == nil {
		named := s.dest
		named.Name = w.NameAt(s.dest)
		if err := s.engine.CheckOutput(ctx, named, s.opts.OpenOptions, s.source); err != nil {
			return Pushed{}, err
		}
		err = w.Write(ctx, s.dest)
	}
	result.Carried = new(w.Contents())
	return result, s.failed(cmp.Or(w.Name, s.source.String()), err)
}

// leaveIndex warns or fails before img is written without the index that it came from.
func (s sending) leaveIndex(ctx context.Context, img *image.Image, because string) error {
	err := fmt.Errorf("%s %w", because, ErrIndexLeftBehind)
	if s.opts.PreserveDigests {
		return fmt.Errorf("its digest would change, since %w", err)
	}
	progress.Warnf(ctx, "taking %s alone, since %v", image.PlatformOf(img.Config.Platform), err)
	return nil
}

func (s sending) oneImage(ctx context.Context, rule resolve.Rule) (Pushed, error) {
	img, err := s.Read(ctx, s.source, rule)
	if err != nil {
		return Pushed{}, err
	}
	defer img.Close()
	flattened := len(img.Parents) > 0 && s.Platform == (image.Platform{})
	if flattened {
		if err := s.leaveIndex(ctx, img.Image, "the destination takes"); err != nil {
			return Pushed{}, s.failed(img.String(), err)
		}
	}
	if s.to == resolve.InRegistry {
		pushed, err := transfer.Push(ctx, s.Client, img.Image, s.dest.String(), transfer.PushOptions{PreserveDigests: s.opts.PreserveDigests, Scratch: s.Scratch})
		if err != nil {
			return Pushed{}, s.failed(img.String(), err)
		}
		return Pushed{Pushed: pushed, DigestChanged: warnIfRecompressed(ctx, img.Image, pushed.Digest)}, nil
	}
	saved, err := s.engine.write(ctx, s.Resolver, []*resolve.Opened{img}, []image.Ref{s.source}, s.dest, s.opts.PreserveDigests)
	if err != nil {
		return Pushed{}, err
	}
	return Pushed{Pushed: transfer.Pushed{Destination: s.dest.String(), Digest: saved[0].Digest}, DigestChanged: flattened || saved[0].DigestChanged}, nil
}

func (s sending) delta(ctx context.Context) (Pushed, error) {
	d, err := s.ReadDelta(ctx, s.Spelled(ctx, s.source, resolve.FileOrRegistry))
	if err != nil {
		return Pushed{}, err
	}
	defer d.Close()
	pushed, err := transfer.PushDelta(ctx, s.Client, d.Delta, s.dest.String())
	return Pushed{Pushed: pushed}, s.failed(s.source.String(), err)
}
