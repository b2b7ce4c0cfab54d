// Package bridge joins sheaf's public packages to the internal ones. It converts
// images and deltas in both directions, and marks errors with their public kinds.
package bridge

import (
	"errors"
	"io"
	"io/fs"
	"slices"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/delta/dense/frame"
	"github.com/sheaf/sheaf/internal/delta/dense/ostreetar"
	"github.com/sheaf/sheaf/internal/delta/dense/patch"
	"github.com/sheaf/sheaf/internal/delta/dense/recipe"
	"github.com/sheaf/sheaf/internal/delta/tardiff"
	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/compression"
	"github.com/sheaf/sheaf/internal/format/layerparse"
	"github.com/sheaf/sheaf/internal/format/tarscan"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust/admitted"
	"github.com/sheaf/sheaf/internal/memory"
)

// The public kinds of error. Package sheaf exports and documents them.
var (
	ErrNotFound = errors.New("not found")
	ErrDamaged  = errors.New("damaged")
	ErrOldImage = errors.New("the old image is needed")
	ErrInexact  = errors.New("the compressed layer is not at hand")
	ErrRefused  = errors.New("refused by the signature policy")
	ErrNoSpace  = errors.New("no space")
	ErrNoMemory = errors.New("no memory")
)

// Mark returns err so that errors.Is finds kind in it too. Its text stays.
func Mark(err, kind error) error {
	if err == nil {
		return nil
	}
	return marked{err, kind}
}

type marked struct {
	error
	kind error
}

func (m marked) Unwrap() []error { return []error{m.error, m.kind} }

// Public marks err with the kinds that the packages up to delta know of.
func Public(err error) error {
	_, mismatch := errors.AsType[*image.MismatchError](err)
	_, short := errors.AsType[*memory.ShortError](err)
	_, oldFile := errors.AsType[*frame.SourceError](err)
	_, oldObject := errors.AsType[*ostreetar.ObjectError](err)
	is := func(targets ...error) bool {
		return slices.ContainsFunc(targets, func(target error) bool { return errors.Is(err, target) })
	}
	unreadable := is(compression.ErrDamaged, compression.ErrTruncated, tarscan.ErrTruncated)
	for kind, applies := range map[error]bool{
		ErrNotFound: is(fs.ErrNotExist, image.ErrNoBlob, image.ErrNoPlatform, image.ErrNoName, delta.ErrNoName),
		ErrDamaged:  mismatch || unreadable || is(layerparse.ErrMismatch, delta.ErrDamaged, delta.ErrDamagedInStore, tardiff.ErrDamaged, recipe.ErrDamaged, patch.ErrDamaged),
		ErrOldImage: oldFile || oldObject || is(delta.ErrNoOldImage, delta.ErrOtherImage, delta.ErrOldFiles),
		ErrInexact:  is(delta.ErrNotExact),
		ErrRefused:  is(admitted.ErrRefused),
		ErrNoSpace:  disk.IsFull(err),
		ErrNoMemory: short,
	} {
		if applies {
			err = Mark(err, kind)
		}
	}
	return err
}

// Reader marks the errors of r, which it closes too.
func Reader(r io.ReadCloser, err error) (io.ReadCloser, error) {
	if err != nil {
		return nil, Public(err)
	}
	return image.ReadCloser(image.Explained(r, Public), r), nil
}
