package engine

import (
	"context"
	"fmt"
	"slices"

	"github.com/sheaf/sheaf/internal/image/registry"
)

// Tags lists a repository's tags.
type Tags struct {
	Repository string   `json:"repository"`
	Tags       []string `json:"tags"`
}

// Tags lists the tags of a repository in a registry, with numbers in them in
// rising order. Those that only hold signatures or referrers are left out unless all is set.
func (e *Engine) Tags(ctx context.Context, repository string, all bool, opts OpenOptions) (Tags, error) {
	name, tags, err := e.resolver(ctx, opts, "").Client.Tags(ctx, repository)
	if err != nil {
		return Tags{}, fmt.Errorf("list the tags of %s: %w", repository, err)
	}
	if !all {
		tags = slices.DeleteFunc(tags, registry.IsDerivedTag)
	}
	return Tags{name, tags}, nil
}
