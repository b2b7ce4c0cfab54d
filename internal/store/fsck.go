package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/pool"
	"github.com/sheaf/sheaf/internal/progress"
)

// Problem is one thing that is wrong in a store.
type Problem struct {
	// Kind is "image", "blob", "parse", "layer" or "object", or the name of a view.
	Kind string `json:"kind"`
	// Subject is the digest or path of the thing.
	Subject string `json:"subject"`
	Detail  string `json:"detail"`
	// Images are those that it affects, by name or else short digest.
	Images []string `json:"images"`
	// Denied says that this user may not read the thing, which may well be sound.
	Denied bool `json:"denied,omitempty"`
}

// NewProblem describes what cause says of a thing.
func NewProblem(kind, subject string, cause error, images ...string) Problem {
	return Problem{
		Kind: kind, Subject: subject, Images: append([]string{}, images...),
		Detail: strings.TrimSuffix(cause.Error(), ": "+pool.ErrDamaged.Error()), Denied: errors.Is(cause, fs.ErrPermission),
	}
}

// Report is what Fsck found.
type Report struct {
	Images, Blobs, Layers, Objects, Parses int // checked
	Problems                               []Problem

	// For Repair: the images that are hurt, with the layers and blobs that each
	// needs again, and the files whose names lie.
	hurt       map[digest.Digest][]digest.Digest
	badBlobs   map[digest.Digest]error
	badObjects map[fsverity.Digest]error
	badParses  []image.Layer
}

// Fsck reads and verifies every blob and object, replays every layer, and restores a blob
// from every parse. It writes nothing. Damage is in the report; an error means it could not look.
func (s *Store) Fsck(ctx context.Context) (*Report, error) {
	records, err := s.Records()
	if err != nil {
		return nil, err
	}
	c := checker{store: s, problems: map[[2]string]*Problem{}, Report: &Report{
		Images: len(records), hurt: map[digest.Digest][]digest.Digest{},
		badBlobs: map[digest.Digest]error{}, badObjects: map[fsverity.Digest]error{},
	}}
	if err := c.checkFiles(ctx); err != nil {
		return nil, err
	}
	if err := c.checkImages(ctx, records); err != nil {
		return nil, err
	}
	for _, p := range c.problems {
		c.Problems = append(c.Problems, *p)
	}
	slices.SortFunc(c.Problems, func(a, b Problem) int {
		return cmp.Or(strings.Compare(a.Kind, b.Kind), strings.Compare(a.Subject, b.Subject))
	})
	return c.Report, context.Cause(ctx)
}

type checker struct {
	*Report
	store    *Store
	problems map[[2]string]*Problem // by kind and subject
	present  map[fsverity.Digest]bool
}

// note records a problem, and that for it each of users needs the layer or blob
// need again.
func (c *checker) note(kind, subject string, cause error, need digest.Digest, users ...Record) {
	p := c.problems[[2]string{kind, subject}]
	if p == nil {
		p = new(NewProblem(kind, subject, cause))
		c.problems[[2]string{kind, subject}] = p
	}
	for _, r := range users {
		if !slices.Contains(p.Images, r.String()) {
			p.Images = append(p.Images, r.String())
		}
		if !slices.Contains(c.hurt[r.Digest()], need) {
			c.hurt[r.Digest()] = append(c.hurt[r.Digest()], need)
		}
	}
}

// checkFiles verifies every blob and object against its name, needed or not:
// a later pull would trust it.
func (c *checker) checkFiles(ctx context.Context) error {
	blobs, err := os.ReadDir(c.store.Path(blobsDir))
	if err != nil {
		return err
	}
	task := progress.Start(ctx, "verify files", 0)
	defer task.Done()
	var mu sync.Mutex
	var group errgroup.Group
	group.SetLimit(c.store.scratch.Workers())
	for _, entry := range blobs {
		desc := v1.Descriptor{Digest: digest.NewDigestFromEncoded(digest.SHA256, entry.Name()), Size: image.UnknownSize}
		if image.CheckDigest(desc.Digest) != nil {
			continue
		}
		c.Blobs++
		group.Go(func() error {
			if err := image.VerifyFile(ctx, c.store.BlobPath(desc.Digest), desc, task); err != nil {
				mu.Lock()
				defer mu.Unlock()
				c.badBlobs[desc.Digest] = err
				c.note("blob", string(desc.Digest), err, "")
			}
			return nil
		})
	}
	c.present = map[fsverity.Digest]bool{}
	for d, listErr := range c.store.pool.All() {
		if err = cmp.Or(listErr, context.Cause(ctx)); err != nil {
			break
		}
		c.present[d] = true
		group.Go(func() error {
			if err := c.store.pool.VerifyObject(ctx, d, task); err != nil {
				mu.Lock()
				defer mu.Unlock()
				c.badObjects[d] = err
				c.note("object", d.String(), err, "")
			}
			return nil
		})
	}
	c.Objects = len(c.present)
	return cmp.Or(group.Wait(), err, context.Cause(ctx))
}

func (c *checker) checkImages(ctx context.Context, records []Record) error {
	users := map[digest.Digest][]Record{} // by diff_id
	var parsed []image.Layer
	for _, r := range records {
		img, err := c.store.Load(ctx, r)
		if err != nil {
			c.note("image", string(r.Digest()), err, r.Digest(), r)
			continue
		}
		c.checkAttachments(ctx, img, r)
		for _, desc := range img.Loose {
			if err := c.badBlobs[desc.Digest]; err != nil || !c.store.HasBlob(desc.Digest) {
				c.note("blob", string(desc.Digest), cmp.Or(err, image.NoBlob(desc.Digest)), desc.Digest, r)
			}
		}
		parsed = append(parsed, img.Layers...)
		for _, l := range img.DistinctLayers() {
			users[l.DiffID] = append(users[l.DiffID], r)
			if err := c.badBlobs[l.Digest]; err != nil {
				c.note("blob", string(l.Digest), err, r.Digest(), r)
			}
		}
		for _, stream := range []pool.Stream{pool.ManifestStream(img.Digest()), pool.ConfigStream(img.ID())} {
			c.checkStream(ctx, stream, "image", r.Digest(), r)
		}
	}
	c.Layers = len(users)
	var complete []image.Layer
	for _, diffID := range slices.Sorted(maps.Keys(users)) {
		if c.checkStream(ctx, pool.LayerStream(diffID), "layer", diffID, users[diffID]...) {
			complete = append(complete, image.Layer{DiffID: diffID})
		}
	}
	failures, err := c.store.replayAll(ctx, complete)
	for diffID, failure := range failures {
		c.note("layer", string(diffID), failure, diffID, users[diffID]...)
	}
	if err != nil {
		return err
	}
	// A parse can be judged only by a layer that replays.
	return c.checkParses(ctx, users, slices.DeleteFunc(parsed, func(l image.Layer) bool {
		return !c.store.HasParse(l.Digest) || c.problems[[2]string{"layer", string(l.DiffID)}] != nil ||
			!slices.ContainsFunc(complete, func(whole image.Layer) bool { return whole.DiffID == l.DiffID })
	}))
}

// checkStream reports whether the stream of a layer or image has all its objects.
func (c *checker) checkStream(ctx context.Context, s pool.Stream, kind string, of digest.Digest, users ...Record) bool {
	objects, err := c.store.pool.Objects(ctx, s)
	whole := true
	for _, d := range objects {
		cause := c.badObjects[d]
		if !c.present[d] { // unless it was published since the listing
			cause = c.store.pool.VerifyObject(ctx, d, nil)
		}
		if cause != nil {
			c.note("object", d.String(), cause, of, users...)
			whole = false
		}
	}
	if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%s %s is %w from the pool", kind, image.Short(of), image.ErrNoBlob)
	}
	if err != nil && whole {
		c.note(kind, string(of), err, of, users...)
	}
	return err == nil && whole
}
