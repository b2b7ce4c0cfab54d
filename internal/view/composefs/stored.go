package composefs

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"slices"

	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/tree"
)

// locked runs fn while no other process adds or drops composefs images.
func locked(ctx context.Context, s *store.Store, fn func() error) error {
	lock, err := s.LockKeys(ctx, "the composefs images", "composefs")
	if err != nil {
		return err
	}
	defer lock.Unlock()
	return fn()
}

// Put stores b, the composefs image of img under rules, durably. It enables
// fs-verity on it and on its objects, and reports whether the filesystem could.
// A damaged copy is replaced.
func Put(ctx context.Context, s *store.Store, img *image.Image, rules Rules, b *Built) (sealed bool, err error) {
	err = locked(ctx, s, func() error {
		sealed, err = put(ctx, s, img, rules, b)
		return err
	})
	return sealed, err
}

func put(ctx context.Context, s *store.Store, img *image.Image, rules Rules, b *Built) (sealed bool, err error) {
	if checkStored(ctx, s, img, rules, b.Digest) != nil {
		pending := ref{img.ID(), rules + pendingSuffix, b.Digest}
		if err := pending.write(s.Pool()); err != nil {
			return false, err
		}
		// This syncs the filesystem, and so the ref, before it links the image.
		if _, err := s.AddComposefsImage(ctx, bytes.NewReader(b.Bytes), int64(len(b.Bytes))); err != nil {
			return false, err
		}
		if err := pending.finish(s.Pool(), rules); err != nil {
			return false, err
		}
	}
	return b.seal(ctx, s.Pool())
}

// checkStored fails unless the ref, the link and the object are all as put leaves them.
func checkStored(ctx context.Context, s *store.Store, img *image.Image, rules Rules, want fsverity.Digest) error {
	path := refPath(s.Pool(), img.ID(), rules)
	if have, err := readRef(path); err != nil {
		return err
	} else if have != want {
		return fmt.Errorf("it is recorded as composefs image %.12s, and should be %.12s", have, want)
	}
	if err := s.Pool().VerifyObject(ctx, want, nil); err != nil {
		return err
	}
	object, err := os.Stat(s.Pool().ObjectPath(want))
	if err != nil {
		return err
	}
	if linked, err := os.Stat(path); err != nil || !os.SameFile(object, linked) {
		return fmt.Errorf("the link to composefs image %.12s is missing or wrong", want)
	}
	return nil
}

// Digest returns the digest of an image's plain composefs image. It writes
// nothing, and reads the layers only if the store has no record of it.
func Digest(ctx context.Context, s *store.Store, img *image.Image) (fsverity.Digest, error) {
	if d, err := readRef(refPath(s.Pool(), img.ID(), Plain)); err == nil {
		return d, nil
	}
	b, err := BuildStored(ctx, s, img, Plain)
	if err != nil {
		return fsverity.Digest{}, err
	}
	return b.Digest, nil
}

// BuildStored is Build for an image of the store. It writes nothing.
func BuildStored(ctx context.Context, s *store.Store, img *image.Image, rules Rules) (*Built, error) {
	return loadAndBuild(ctx, s, func() (*tree.Tree, error) { return s.Tree(ctx, img) }, rules)
}

func loadAndBuild(ctx context.Context, s *store.Store, load func() (*tree.Tree, error), rules Rules) (*Built, error) {
	t, err := load()
	if err != nil {
		return nil, err
	}
	return Build(ctx, t, rules, s.Pool().Algorithm())
}

// Release lets a prune take the composefs images of all but the kept images.
// The caller holds the store exclusively.
func Release(s *store.Store, kept []store.Record) error {
	_, err := dropRefs(s.Pool(), func(r ref) bool {
		return !slices.ContainsFunc(kept, func(k store.Record) bool { return k.ID() == r.id })
	})
	return err
}
