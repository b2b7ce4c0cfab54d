package query

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/ostree/gpg"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
)

// Revision describes a commit.
type Revision struct {
	Commit          object.Checksum `json:"commit"`
	Parent          object.Checksum `json:"parent,omitzero"`
	ContentChecksum object.Checksum `json:"content_checksum"`
	Root            object.Dir      `json:"root"`
	Date            time.Time       `json:"date"`
	Subject         string          `json:"subject"`
	Body            string          `json:"body"`
	Metadata        object.Metadata `json:"metadata"`
	Detached        object.Metadata `json:"detached_metadata,omitempty"`
	Signatures      []gpg.Signature `json:"signatures,omitempty"`

	Raw gvariant.Value `json:"-"`
}

func describeRevision(r *repo.Repo, sum object.Checksum, c object.Commit) (Revision, error) {
	rev := Revision{
		Commit: sum, Parent: c.Parent, ContentChecksum: c.ContentChecksum(), Root: c.Root,
		Date: c.Time, Subject: c.Subject, Body: c.Body, Metadata: c.Metadata,
	}
	data, err := r.ReadMetadata(sum.As(object.TypeCommit))
	if err == nil {
		rev.Raw, err = gvariant.Decode(object.CommitType, data)
	}
	return rev, err
}

// Log describes a commit and those of its ancestors that the repository has.
func Log(r *repo.Repo, rev string) ([]Revision, error) {
	head, err := r.Resolve(rev)
	if err != nil {
		return nil, err
	}
	var log []Revision
	for ancestor, err := range r.History(head) {
		var entry Revision
		if err == nil {
			entry, err = describeRevision(r, ancestor.Checksum, ancestor.Commit)
		}
		if err != nil {
			return nil, fmt.Errorf("read history of %s: %w", rev, err)
		}
		log = append(log, entry)
	}
	return log, nil
}

// Trust says whose keys judge a commit's signatures: a remote's, and those
// of a gpg home directory. Without a remote, it is the one in the ref, if any.
type Trust struct{ Remote, Homedir string }

// Show describes a commit, with its signatures.
func Show(ctx context.Context, r *repo.Repo, rev string, trust Trust) (shown Revision, err error) {
	sum, commit, err := r.ResolveCommit(rev)
	if err != nil {
		return shown, err
	}
	if shown, err = describeRevision(r, sum, commit); err != nil {
		return shown, err
	}
	if shown.Detached, err = r.ReadDetached(sum); err != nil || shown.Detached == nil {
		return shown, err
	}
	keys := &gpg.Keyring{}
	ref, _ := repo.ParseRef(strings.TrimRight(rev, "^"))
	if remote, err := r.Remote(cmp.Or(trust.Remote, ref.Remote)); err == nil {
		if keys, err = r.Keyring(remote); err != nil {
			return shown, err
		}
	} else if trust.Remote != "" {
		return shown, err
	}
	if trust.Homedir != "" {
		err = keys.AddHomedir(ctx, trust.Homedir)
	}
	shown.Signatures = keys.Inspect(shown.Raw.Data(), shown.Detached)
	return shown, err
}
