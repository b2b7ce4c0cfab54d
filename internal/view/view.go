// Package view owns unified storage: the interface of a view, the mark that
// says which views a store keeps, and the one operation behind turning them on,
// keeping them in step and repairing them, which is to make the views match the
// wanted images.
//
// A view is derived data. It can be dropped and rebuilt from the pool, with no
// network and no recompression.
package view

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/tree"
)

// Name identifies a view in flags, reports and bootc.json.
type Name string

// The views.
const (
	Composefs Name = "composefs"
	Podman    Name = "podman"
	OSTree    Name = "ostree"
	Disk      Name = "disk"
)

// Names lists all views, in the order of reports.
func Names() []Name { return []Name{Composefs, Podman, OSTree, Disk} }

// ParseNames reads a choice of views. The result is in the order of Names, and
// always has Composefs, which is the pool's own view.
func ParseNames[S ~string](choice []S) ([]Name, error) {
	for _, s := range choice {
		if !slices.Contains(Names(), Name(s)) {
			return nil, fmt.Errorf("unknown view %q: choose from %s", s, Join(Names()))
		}
	}
	return slices.DeleteFunc(Names(), func(n Name) bool { return n != Composefs && !slices.Contains(choice, S(n)) }), nil
}

// Join lists views in a message.
func Join(names []Name) string {
	words := make([]string, len(names))
	for i, n := range names {
		words[i] = string(n)
	}
	return strings.Join(words, ", ")
}

// Image is a wanted image. Its Names are all that it has in the store, and none
// if only a pin keeps it. Its Source replays layers from the pool.
type Image struct {
	*image.Image
	// Entries gives each layer's entries by diff_id, and Tree their merge. Both
	// load on first use and are shared by all views: Clone before changing
	// anything. Every body over tree.MaxInline bytes is a tree.Object.
	Entries func() (map[digest.Digest][]tree.Entry, error)
	Tree    func() (*tree.Tree, error)
}

// The two results that are no failure of the view itself.
var (
	// ErrMissing says that a view lacks an image.
	ErrMissing = errors.New("missing")
	// ErrUnfit says that a view cannot express an image at all, as ostree cannot
	// express some trees. It is reported, and the image is left out of that view.
	ErrUnfit = errors.New("the image does not fit this view")
)

// View shows images to another program. Making one touches nothing on disk.
//
// The caller holds the store's lock and the views' lock. It calls one view from
// one goroutine at a time, but different views at once. Whether copying is
// allowed has been settled by then: a view reflinks, and copies where it cannot.
type View interface {
	// Dir is the directory that the view fills with reflinks of pool objects,
	// or "" if it needs none. It need not exist yet.
	Dir() string

	// Add shows img, and reports whether it had to build anything. It is called
	// for every wanted image after every change to the store, so for one that is
	// there it must be quick, and not load Entries or Tree. The image appears
	// whole and durable or not at all, and what a crash left is not trusted.
	Add(ctx context.Context, img *Image) (built bool, err error)

	// Retain follows the Adds. It makes the view's names match those of wanted,
	// removes the images and data that only unwanted images used, and returns how
	// many images went. What other programs put there stays. It must not load
	// Entries or Tree, must accept wanted images that were never added, and must
	// work on a full disk as far as it can.
	Retain(ctx context.Context, wanted []*Image) (removed int, err error)

	// Check reads all that the view has of img, and changes nothing. It returns
	// nil, ErrMissing, ErrUnfit, or an error that names the first damage.
	Check(ctx context.Context, img *Image) error

	// Repair rebuilds img from the pool after Check failed, trusting nothing. It
	// may take other images out of the view, since Add and Retain follow.
	Repair(ctx context.Context, img *Image) error

	// Close releases what the view has opened.
	Close() error
}

// Bootable is a View whose images a boot entry can name.
type Bootable interface {
	// Owners returns those of images that this view shows under id: the hex
	// fs-verity digest of a composefs image, or the checksum of an ostree commit.
	// An id that the view does not know has none. It changes nothing, and is
	// called whether or not unified storage is on.
	Owners(ctx context.Context, id string, images []*image.Image) ([]*image.Image, error)
}
