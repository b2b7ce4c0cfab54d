package query

import (
	"slices"
	"time"

	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
)

// Summary describes a repository's summary.
type Summary struct {
	Refs     []SummaryRef         `json:"refs"`
	Deltas   []object.ListedDelta `json:"static_deltas"`
	Modified time.Time            `json:"last_modified,omitzero"`
	Metadata object.Metadata      `json:"metadata"` // all other keys

	Raw gvariant.Value `json:"-"`
}

// SummaryRef is a branch in a summary.
type SummaryRef struct {
	Ref        string          `json:"ref"`
	Commit     object.Checksum `json:"commit"`
	CommitSize uint64          `json:"commit_size"`
	Date       time.Time       `json:"date,omitzero"`
	Version    string          `json:"version,omitempty"`
}

// ReadSummary reads a repository's summary.
func ReadSummary(r *repo.Repo) (Summary, error) {
	summary, err := r.ReadSummary()
	if err != nil {
		return Summary{}, err
	}
	date := func(m object.Metadata, key string) (t time.Time) {
		if v, ok := m.Get(key, "t"); ok {
			t = object.TimeOf(v)
		}
		return t
	}
	deltas, err := object.ListedDeltas(summary.Metadata)
	view := Summary{Refs: []SummaryRef{}, Deltas: append([]object.ListedDelta{}, deltas...), Modified: date(summary.Metadata, object.KeyLastModified)}
	for _, ref := range summary.Refs {
		view.Refs = append(view.Refs, SummaryRef{ref.Name, ref.Commit, ref.CommitSize, date(ref.Metadata, object.KeyCommitTime), ref.Metadata.Text(object.KeyCommitVersion)})
	}
	if err == nil {
		view.Raw, err = gvariant.Decode(object.SummaryType, summary.Encode())
	}
	view.Metadata = slices.DeleteFunc(summary.Metadata, func(item object.Item) bool {
		return item.Key == object.KeyStaticDeltas || item.Key == object.KeyLastModified
	})
	return view, err
}
