package host

import (
	"context"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/view/bound"
)

// hostImage is an image that the host has pulled or deployed.
type hostImage struct {
	Digest digest.Digest `json:"digest"`
	// Names came with the host's pull. Any other name is someone's wish to keep it.
	Names []string `json:"names,omitempty"`
	// Waiting marks the latest pull, until it is deployed.
	Waiting bool `json:"waiting,omitempty"`
}

func (rec *record) image(d digest.Digest) *hostImage {
	i := slices.IndexFunc(rec.Images, func(img hostImage) bool { return img.Digest == d })
	if i < 0 {
		i, rec.Images = len(rec.Images), append(rec.Images, hostImage{Digest: d})
	}
	return &rec.Images[i]
}

func (rec *record) noteDeployed(d digest.Digest) { rec.image(d).Waiting = false }

// NotePulled records that an image was pulled for the host, and got these names by it.
func (h *Host) NotePulled(ctx context.Context, d digest.Digest, names []string) error {
	return h.installed(ctx, func(_ *menu, rec *record) error {
		rec.Images = slices.DeleteFunc(rec.Images, func(img hostImage) bool {
			_, gone := h.Store.Lookup(string(img.Digest))
			return gone != nil
		})
		for i := range rec.Images {
			rec.Images[i].Waiting = false
		}
		img := rec.image(d)
		img.Names, img.Waiting = slices.Compact(slices.Sorted(slices.Values(slices.Concat(img.Names, names)))), true
		return rec.save()
	})
}

// Spare lists the images that the host is done with, and the nameless ones that
// they bind. Something else may still pin them.
func (h *Host) Spare(ctx context.Context) (spare []digest.Digest, err error) {
	m, err := h.installedMenu()
	if err != nil {
		return nil, err
	}
	rec, err := h.readRecord(ctx, m)
	if err != nil {
		return nil, err
	}
	records, err := h.Store.Records()
	if err != nil {
		return nil, err
	}
	done := slices.DeleteFunc(slices.Clone(records), func(r store.Record) bool {
		return !slices.ContainsFunc(rec.Images, func(img hostImage) bool {
			return img.Digest == r.Digest() && !img.Waiting && !slices.ContainsFunc(r.Names, func(name string) bool { return !slices.Contains(img.Names, name) })
		}) || slices.ContainsFunc(m.all(), func(e *entry) bool {
			o, err := h.readOrigin(e.root.Composefs)
			return err == nil && o.manifest == r.Digest()
		})
	})
	companions, err := bound.Pins(h.Store, done)
	for _, r := range records {
		if slices.ContainsFunc(done, func(d store.Record) bool { return d.Digest() == r.Digest() }) ||
			len(r.Names) == 0 && slices.ContainsFunc(companions, func(p store.Pin) bool { return p.Manifest == r.Digest() }) {
			spare = append(spare, r.Digest())
		}
	}
	return spare, err
}
