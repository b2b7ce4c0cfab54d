package repo

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/ostree/gpg"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/progress"
)

// The files that a static server offers beside the objects.
const (
	SummaryFile    = "summary"
	SummarySigFile = "summary.sig"
	SuperblockFile = "superblock"
)

// Deltas lists the repository's static deltas.
func (r *Repo) Deltas() ([]object.DeltaID, error) {
	files, err := r.filesBelow("deltas")
	deltas := []object.DeltaID{}
	for _, file := range files {
		if dir, ok := strings.CutSuffix(file, "/"+SuperblockFile); ok {
			if id, err := object.ParseDeltaDir(strings.Replace(dir, "/", "", 1)); err == nil && id.Path(SuperblockFile) == "deltas/"+file {
				deltas = append(deltas, id)
			}
		}
	}
	slices.SortFunc(deltas, func(a, b object.DeltaID) int { return strings.Compare(a.String(), b.String()) })
	return deltas, err
}

// ReadSummary reads the repository's own summary.
func (r *Repo) ReadSummary() (summary object.Summary, err error) {
	data, err := r.ReadFile(SummaryFile, object.MaxMetadataSize)
	if errors.Is(err, fs.ErrNotExist) {
		return summary, fmt.Errorf("read summary: %s has none; make it with sheaf ostree summary -u", r.dir)
	}
	if err == nil {
		summary, err = object.DecodeSummary(data)
	}
	if err != nil {
		return summary, fmt.Errorf("read summary of %s: %w", r.dir, err)
	}
	return summary, nil
}

// UpdateSummary lists the local refs and the static deltas anew, with extra
// metadata if any, and signs the list. A signature of the old list is removed.
func (r *Repo) UpdateSummary(ctx context.Context, extra object.Metadata, signers gpg.Signers) error {
	if err := r.updateSummary(ctx, extra, signers); err != nil {
		return fmt.Errorf("update summary of %s: %w", r.dir, err)
	}
	return nil
}

func (r *Repo) updateSummary(ctx context.Context, extra object.Metadata, signers gpg.Signers) error {
	// Exclusive, or two updates could pair one's summary with the other's signature.
	lock, err := r.Lock(ctx, disk.Exclusive)
	if err != nil {
		return err
	}
	defer lock.Unlock()
	deltas, err := r.listDeltas(ctx)
	if err != nil {
		return err
	}
	summary := object.Summary{Metadata: r.summaryMetadata(extra, deltas)}
	if summary.Refs, err = r.summaryRefs(); err != nil {
		return err
	}
	data := summary.Encode()
	signatures, err := signers.Sign(ctx, data, nil)
	if err != nil {
		return err
	}
	if err := r.writeDeltaIndexes(deltas); err != nil {
		return err
	}
	// Never leave a signature beside a summary that it does not cover.
	if err := disk.Remove(r.path(SummarySigFile)); err != nil {
		return err
	}
	if err := r.writeFile(SummaryFile, data); err != nil || signatures == nil {
		return err
	}
	return r.writeFile(SummarySigFile, signatures.Value().Data())
}

func (r *Repo) summaryMetadata(m object.Metadata, deltas []object.ListedDelta) object.Metadata {
	m = m.With(object.KeySummaryMode, gvariant.String(string(r.mode))).
		With(object.KeyLastModified, object.TimeValue(time.Now())).
		With(object.KeyTombstones, gvariant.Bool(false))
	if len(deltas) > 0 {
		m = m.WithDeltas(deltas)
	}
	if id := r.CollectionID(); id != "" {
		m = m.With(object.KeyCollectionID, gvariant.String(id))
	}
	return m.With(object.KeyIndexedDeltas, gvariant.Bool(true))
}

func (r *Repo) summaryRefs() ([]object.SummaryRef, error) {
	branches, err := r.Branches("")
	var refs []object.SummaryRef
	for _, b := range branches {
		if b.Ref.Remote != "" {
			continue
		}
		data, err := r.ReadMetadata(b.Commit.As(object.TypeCommit))
		var commit object.Commit
		if err == nil {
			commit, err = object.DecodeCommit(data)
		}
		if err != nil {
			return nil, fmt.Errorf("ref %s: %w", b.Ref, err)
		}
		m := object.Metadata{}.With(object.KeyCommitTime, object.TimeValue(commit.Time))
		if version, ok := commit.Metadata.Get(object.KeyVersion, "s"); ok {
			m = m.With(object.KeyCommitVersion, version)
		}
		refs = append(refs, object.SummaryRef{Name: b.Ref.Name, CommitSize: uint64(len(data)), Commit: b.Commit, Metadata: m})
	}
	// Clients search the list by halves.
	slices.SortFunc(refs, func(a, b object.SummaryRef) int { return strings.Compare(a.Name, b.Name) })
	return refs, err
}

func (r *Repo) listDeltas(ctx context.Context) ([]object.ListedDelta, error) {
	ids, err := r.Deltas()
	var list []object.ListedDelta
	for _, id := range ids {
		f, err := OpenIn(r.dir, id.Path(SuperblockFile))
		if err != nil {
			return nil, err
		}
		hasher := object.Hasher{Hash: sha256.New()}
		_, err = Copy(hasher, progress.Reader(ctx, nil, f))
		if err := errors.Join(err, f.Close()); err != nil {
			return nil, err
		}
		list = append(list, object.ListedDelta{DeltaID: id, Superblock: hasher.Checksum()})
	}
	return list, err
}

// writeDeltaIndexes writes, for each commit, the list of deltas that lead to it.
// Current clients ask for that in place of the summary's.
func (r *Repo) writeDeltaIndexes(deltas []object.ListedDelta) error {
	indexes := map[string][]object.ListedDelta{}
	for _, d := range deltas {
		name := object.DeltaIndexPath(d.To)
		indexes[name] = append(indexes[name], d)
	}
	old, err := r.filesBelow("delta-indexes")
	for _, name := range old {
		if name = "delta-indexes/" + name; indexes[name] == nil {
			err = errors.Join(err, disk.Remove(r.path(name)))
		}
	}
	for name, list := range indexes {
		err = errors.Join(err, r.writeFile(name, object.Metadata{}.WithDeltas(list).Value().Data()))
	}
	return err
}
