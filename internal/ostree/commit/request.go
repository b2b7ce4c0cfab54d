package commit

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
)

// TreeKinds are the ways to name a tree to commit, as KIND=WHAT.
var TreeKinds = []string{"dir", "tar", "ref", "image"}

// A Request describes a commit and what goes into it.
type Request struct {
	Options
	// Trees are overlaid in order.
	Trees          []string
	TarMakeParents bool
}

// Committed is the result of a commit.
type Committed struct {
	Commit object.Checksum `json:"commit"`
}

// OpenImage opens an image, and says where to unpack it.
type OpenImage func(ctx context.Context, ref image.Ref) (*image.Image, image.Scratch, error)

// Make commits directories, tars, earlier commits and images. A zero Time means
// $SOURCE_DATE_EPOCH, or else now.
func Make(ctx context.Context, r *repo.Repo, req Request, open OpenImage) (Committed, error) {
	if req.Time.IsZero() {
		var err error
		if req.Time, err = commitTime(); err != nil {
			return Committed{}, err
		}
	}
	var sources []Source
	for _, spec := range req.Trees {
		source, input, err := req.openTree(ctx, r, spec, open)
		if err != nil {
			return Committed{}, fmt.Errorf("commit: %w", err)
		}
		if input != nil {
			defer input.Close()
		}
		sources = append(sources, source)
	}
	sum, err := Create(ctx, r, req.Options, sources...)
	return Committed{sum}, err
}

func (req Request) openTree(ctx context.Context, r *repo.Repo, spec string, open OpenImage) (Source, io.Closer, error) {
	switch kind, what, _ := strings.Cut(spec, "="); {
	case kind == "dir":
		return FromDir(what), nil, nil
	case kind == "ref":
		return FromRevision(r, what), nil, nil
	case kind == "tar" && what == "-":
		return FromTar(os.Stdin, req.TarMakeParents), nil, nil
	case kind == "tar":
		f, err := os.Open(what)
		return FromTar(f, req.TarMakeParents), f, err
	default:
		img, scratch, err := open(ctx, image.ParseRef(what))
		if err != nil {
			return nil, nil, err
		}
		t, err := img.Tree(ctx, scratch)
		if err == nil {
			err = CheckPool(ctx, t, r.Jobs)
		}
		if err != nil {
			return nil, nil, errors.Join(err, img.Close())
		}
		return FromImage(img.String(), t), img, nil
	}
}

func commitTime() (time.Time, error) {
	epoch := os.Getenv("SOURCE_DATE_EPOCH")
	if epoch == "" {
		return time.Now(), nil
	}
	t, err := ParseEpoch(epoch)
	if err != nil {
		return time.Time{}, fmt.Errorf("read $SOURCE_DATE_EPOCH: %q is not a number of seconds", epoch)
	}
	return t, nil
}

// ParseEpoch reads the time of a commit as seconds since 1970.
func ParseEpoch(digits string) (time.Time, error) {
	seconds, err := strconv.ParseUint(digits, 10, 37)
	return time.Unix(int64(seconds), 0), err
}
