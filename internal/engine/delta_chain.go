package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/view/podman"
)

// Imported says what importing deltas did for one image.
type Imported struct {
	Added
	// Changed is false if the store had the image, under these names too.
	Changed bool `json:"changed"`
	// Deltas are those that led to it, in the order of use.
	Deltas []ImportedDelta `json:"deltas"`
}

// ImportedDelta is one step towards an image.
type ImportedDelta struct {
	From   string        `json:"from"` // the reference that it was read from
	Source digest.Digest `json:"source"`
	Target digest.Digest `json:"target"`
}

// ErrNameForSeveral says that one name was given, and there are several images to take it.
var ErrNameForSeveral = errors.New("one name cannot be given to several images")

// importer imports the deltas of one command.
type importer struct {
	*Engine
	r      *resolve.Resolver
	base   resolve.BaseOptions
	deltas []*delta.Delta
	opened map[*delta.Delta]resolve.OpenedDelta
	refs   map[*delta.Delta]image.Ref
}

// ImportDeltas puts the images that deltas make into the store, under their original
// digests. If the old image is in a containers-storage, they go there instead.
// The deltas may come in any order; see delta.Order for which of them are used.
func (e *Engine) ImportDeltas(ctx context.Context, refs []image.Ref, names []string, opts UseDeltaOptions) (results []Imported, err error) {
	im := importer{
		Engine: e, r: e.resolver(ctx, opts.OpenOptions, ""), base: opts.Base,
		opened: map[*delta.Delta]resolve.OpenedDelta{}, refs: map[*delta.Delta]image.Ref{},
	}
	for _, ref := range refs {
		d, err := im.r.ReadDelta(ctx, ref)
		if err != nil {
			return nil, err
		}
		defer d.Close()
		im.deltas, im.opened[d.Delta], im.refs[d.Delta] = append(im.deltas, d.Delta), d, ref
	}
	chains, err := delta.Order(im.deltas, func(d *delta.Delta) bool { return len(refs) == 1 || im.ready(ctx, d) })
	if err != nil {
		return nil, err
	}
	if len(chains) > 1 && len(names) > 0 {
		return nil, fmt.Errorf("the deltas do not form one chain, and end in %d images: %w", len(chains), ErrNameForSeveral)
	}
	used := slices.Concat(chains...)
	for _, d := range im.deltas {
		if !slices.Contains(used, d) {
			progress.Infof(ctx, "%s is not needed", im.refs[d])
		} else if _, err := im.r.Admit(ctx, im.opened[d].New); err != nil {
			return nil, fmt.Errorf("verify delta %s: %w", im.refs[d], err)
		}
	}
	for _, chain := range chains {
		result, err := im.importChain(ctx, chain, names)
		if err != nil {
			return results, err
		}
		results = append(results, result)
	}
	return results, nil
}

// ready reports whether the old image that d needs is at hand.
func (im *importer) ready(ctx context.Context, d *delta.Delta) bool {
	if im.base.Kind == resolve.FromDirectory { // it does not say which image it holds
		return !slices.ContainsFunc(im.deltas, d.Follows)
	}
	needed := im.needsBase(ctx, d)
	base, err := im.r.OpenBase(ctx, d, im.base, needed)
	if err != nil {
		return false
	}
	defer base.Close()
	return !needed || base.Image == nil || base.Image.ID() == d.SourceID || base.Image.Digest() == d.Source
}

func (im *importer) importChain(ctx context.Context, chain delta.Chain, names []string) (result Imported, err error) {
	where, toPodman := im.base, im.base.Kind == resolve.FromContainerStorage
	for i, d := range chain {
		var given []string
		if i == len(chain)-1 {
			given = names
		}
		oldNames, had := im.namesAtDestination(ctx, d)
		passed, err := im.r.Admit(ctx, im.opened[d].New)
		if err == nil {
			result.Added, err = im.importDelta(ctx, im.r, im.opened[d], passed, given, where)
		}
		if err != nil {
			return result, fmt.Errorf("import delta %s: %w", im.refs[d], err)
		}
		result.Changed = !had || result.NewLayers > 0 || slices.ContainsFunc(given, func(name string) bool {
			if toPodman {
				name, _ = podman.Qualify(name)
			}
			return !slices.Contains(oldNames, name)
		})
		result.Deltas = append(result.Deltas, ImportedDelta{im.refs[d].String(), d.Source, d.Target})
		if had && result.NewLayers == 0 {
			progress.Warnf(ctx, "the store had the new image %s already, so the delta brought nothing", image.Short(d.Target))
		} else {
			progress.Infof(ctx, "imported the image with digest %s", d.Target)
		}
		if !toPodman {
			where = resolve.BaseOptions{} // the next old image is the one just stored
		}
	}
	if has, _ := im.namesAtDestination(ctx, chain[len(chain)-1]); len(has) == 0 && !toPodman {
		progress.Infof(ctx, "the image gets no name; give it one with `sheaf tag %s NAME` before the next prune", image.Short(result.ID))
	}
	return result, nil
}

// namesAtDestination reports whether the image that d makes is where it is to go, and under which names.
func (im *importer) namesAtDestination(ctx context.Context, d *delta.Delta) (names []string, held bool) {
	if im.base.Kind == resolve.FromContainerStorage {
		img, err := podman.OpenByID(ctx, podman.Location{Root: im.base.Location}, d.Image.ID())
		if err != nil {
			return nil, false
		}
		defer img.Close()
		return img.Names, true
	}
	st, err := im.ExistingStore(ctx)
	if err != nil || st == nil {
		return nil, false
	}
	r, err := st.Lookup(d.Target.String())
	return r.Names, err == nil
}
