package bound

import (
	"context"
	"slices"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/store"
)

// Note records what an image of the store binds, and returns its bindings. It
// fetches nothing: a binding has a Manifest only if the store has an image for it.
func Note(ctx context.Context, s *store.Store, host *image.Image) ([]Binding, error) {
	t, err := s.Tree(ctx, host)
	if err != nil {
		return nil, err
	}
	names, err := Declared(t)
	if err != nil || len(names) == 0 {
		return nil, err
	}
	if old, err := read(s, host.Digest()); err != nil || !slices.EqualFunc(old, names, func(b Binding, name string) bool { return b.Name == name }) {
		bindings := make([]Binding, len(names))
		for i, name := range names {
			bindings[i].Name = name
		}
		if err := Write(s, host.Digest(), bindings); err != nil {
			return nil, err
		}
	}
	hosts := []store.Record{{Descriptor: host.Descriptor}}
	if err := Settle(s, hosts); err != nil {
		return nil, err
	}
	links, err := Links(s, hosts)
	bindings := make([]Binding, len(links))
	for i, l := range links {
		bindings[i] = l.Binding
	}
	return bindings, err
}
