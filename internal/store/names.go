package store

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
)

// ErrNotFound says that the store has no such image.
var ErrNotFound = errors.New("not in the store")

// digestPrefix matches a digest, or enough of one not to be typed by accident.
var digestPrefix = regexp.MustCompile(`^(?:(?:.*@)?sha256:)?([0-9a-f]{4,64})$`)

// Lookup finds an image by a name (see image.NameVariants), or by its manifest
// or config digest or a prefix of either. It fails with ErrNotFound.
func (s *Store) Lookup(ref string) (Record, error) {
	records, err := s.Records()
	if err != nil {
		return Record{}, err
	}
	i, _, err := find(records, ref)
	if err != nil {
		return Record{}, err
	}
	return records[i], nil
}

// find returns the index of the record, and the name that matched if one did.
func find(records []Record, ref string) (int, string, error) {
	// A whole digest always means itself, whatever an image calls itself.
	if digest.Digest(ref).Validate() != nil && digest.Digest("sha256:"+ref).Validate() != nil {
		for _, name := range image.NameVariants(ref) {
			if i := slices.IndexFunc(records, func(r Record) bool { return slices.Contains(r.Names, name) }); i >= 0 {
				return i, name, nil
			}
		}
	}
	found, matched := -1, digest.Digest("")
	if m := digestPrefix.FindStringSubmatch(ref); m != nil {
		for i, r := range records {
			for _, d := range []digest.Digest{r.Digest(), r.ID()} {
				switch {
				case !strings.HasPrefix(string(d), "sha256:"+m[1]), d == matched:
				case found >= 0 && found != i:
					return 0, "", fmt.Errorf("%q is the start of both %s and %s; give more of it", ref, matched, d)
				default:
					found, matched = i, d
				}
			}
		}
	}
	if found < 0 {
		return 0, "", fmt.Errorf("image %q is %w; `sheaf ls` shows what is", ref, ErrNotFound)
	}
	return found, "", nil
}

// moveName gives a name to records[i], and takes it from any other.
func moveName(records []Record, i int, name string) {
	for j := range records {
		records[j].Names = slices.DeleteFunc(records[j].Names, func(n string) bool { return n == name })
	}
	records[i].name(name)
}

// Tag gives an image one more name. An image that had the name loses it, and
// stays until a prune. It is atomic and idempotent.
func (s *Store) Tag(ctx context.Context, ref, name string) (tagged Record, err error) {
	if err := image.CheckName(name); err != nil {
		return tagged, err
	}
	err = s.update(ctx, func(records []Record) ([]Record, error) {
		i, _, err := find(records, ref)
		if err != nil {
			return nil, err
		}
		moveName(records, i, name)
		tagged = records[i]
		return records, nil
	})
	return tagged, err
}

// Removal is a name that was removed.
type Removal struct {
	Name   string        `json:"name"`
	Digest digest.Digest `json:"digest"`
}

// Untag removes names; a digest stands for all the names of its image. The
// images stay until a prune. It removes all of them or, if one is unknown, none.
func (s *Store) Untag(ctx context.Context, refs ...string) ([]Removal, error) {
	removed := []Removal{}
	err := s.update(ctx, func(records []Record) ([]Record, error) {
		for _, ref := range refs {
			i, matched, err := find(records, ref)
			if err != nil {
				return nil, err
			}
			for _, name := range records[i].Names {
				if r := (Removal{name, records[i].Digest()}); (matched == "" || matched == name) && !slices.Contains(removed, r) {
					removed = append(removed, r)
				}
			}
		}
		for i, r := range records {
			records[i].Names = slices.DeleteFunc(r.Names, func(name string) bool { return slices.Contains(removed, Removal{name, r.Digest()}) })
		}
		return records, nil
	})
	return removed, err
}
