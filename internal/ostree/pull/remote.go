package pull

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/sheaf/sheaf/internal/ostree/gpg"
	"github.com/sheaf/sheaf/internal/ostree/keyfile"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
)

// origin is an open remote.
type origin struct {
	repo.Remote
	index, content *fetcher   // of refs and the summary; of objects and deltas
	unpacked       *repo.Repo // set for a local repository that is not an archive
	summary        *object.Summary
	keys           *gpg.Keyring
	verifyCommits  bool
	verifySummary  bool
	fetched        atomic.Int64
}

func (o *origin) open(ctx context.Context, r *repo.Repo, opts Options) (err error) {
	location := cmp.Or(opts.URL, o.URL)
	if o.index, err = newFetcher(location, o.Remote, opts.Retries, &o.fetched); err != nil {
		return err
	}
	if o.content, err = newFetcher(cmp.Or(opts.URL, o.Option("contenturl"), o.URL), o.Remote, opts.Retries, &o.fetched); err != nil {
		return err
	}
	if err := o.loadPolicy(r); err != nil {
		return err
	}
	if err := o.checkMode(ctx); err != nil {
		return err
	}
	return o.loadSummary(ctx)
}

func (o *origin) close() {
	for _, f := range []*fetcher{o.index, o.content} {
		if f != nil {
			f.close()
		}
	}
}

func (o *origin) loadPolicy(r *repo.Repo) (err error) {
	// Passing over a check that the user asked for would be worse than stopping.
	for _, key := range []string{"sign-verify", "sign-verify-summary"} {
		if on, err := o.Flag(key, false); on || err != nil {
			return fmt.Errorf("it sets %s, and only GPG signatures are supported", key)
		}
	}
	if o.verifyCommits, err = o.Flag("gpg-verify", true); err != nil {
		return err
	}
	if o.verifySummary, err = o.Flag("gpg-verify-summary", false); err != nil {
		return err
	}
	if o.verifyCommits || o.verifySummary {
		o.keys, err = r.Keyring(o.Remote)
	}
	return err
}

func (o *origin) checkMode(ctx context.Context) error {
	data, err := o.index.readAll(ctx, "config", keyfile.MaxSize)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("no ostree repository there: %w", err)
	} else if err != nil {
		return err
	}
	config, err := keyfile.Parse(data)
	if err != nil {
		return fmt.Errorf("its config: %w", err)
	}
	switch mode, err := repo.ModeOf(config); {
	case err != nil || mode == repo.Archive:
		return err
	case o.content.base != nil:
		return fmt.Errorf("it has mode %s, and only an archive repository can be pulled over HTTP", mode)
	}
	o.unpacked, err = repo.Open(o.content.dir)
	return err
}

// summaryAttempts is how often a summary and its signature are fetched while they
// do not agree. A server replaces the two files one after the other.
const summaryAttempts = 4

// readSummary fetches the summary, and checks its signature if that is asked for.
func (o *origin) readSummary(ctx context.Context) ([]byte, error) {
	for attempt := 1; ; attempt++ {
		data, err := o.index.readOptional(ctx, repo.SummaryFile, object.MaxMetadataSize)
		if err != nil || !o.verifySummary {
			return data, err
		}
		if data == nil {
			return nil, errors.New("it has no summary, and gpg-verify-summary asks for a signed one")
		}
		signatures, err := readDictionary(ctx, o.index, repo.SummarySigFile)
		if err != nil {
			return nil, fmt.Errorf("summary: %w", err)
		}
		if err = o.verify(data, signatures); err == nil {
			return data, nil
		}
		if attempt == summaryAttempts {
			return nil, fmt.Errorf("summary: %w", err)
		}
		// A cache in between may hold one of the two for longer than the other.
		o.index.fresh.Store(true)
		if err := pause(ctx, attempt-1); err != nil {
			return nil, err
		}
	}
}

func (o *origin) loadSummary(ctx context.Context) error {
	data, err := o.readSummary(ctx)
	if err != nil || data == nil {
		return err
	}
	summary, err := object.DecodeSummary(data)
	if err != nil {
		return fmt.Errorf("summary: %w", err)
	}
	o.summary = &summary
	return nil
}

func (o *origin) verify(data []byte, signatures object.Metadata) error {
	if err := o.keys.Verify(data, signatures); err != nil {
		return fmt.Errorf("%w; if you trust the signer, add the key with sheaf ostree remote gpg-import", err)
	}
	return nil
}

// readDictionary fetches a file of type a{sv} that need not exist.
func readDictionary(ctx context.Context, f *fetcher, name string) (object.Metadata, error) {
	data, err := f.readOptional(ctx, name, object.MaxMetadataSize)
	if err != nil {
		return nil, err
	}
	m, err := object.DecodeMetadata(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return m, nil
}

// request is a commit to pull, and the branch that it is wanted for, if any.
type request struct {
	branch string
	commit object.Checksum
}

// resolve reads BRANCH, BRANCH@CHECKSUM or CHECKSUM.
func (o *origin) resolve(ctx context.Context, spec string) (req request, err error) {
	if req.commit, err = object.ParseChecksum(spec); err == nil {
		return req, nil
	}
	branch, pinned, isPinned := strings.Cut(spec, "@")
	if ref, err := repo.ParseRef(branch); err != nil || ref.Remote != "" {
		return req, fmt.Errorf("invalid branch %q", branch)
	}
	if req.branch = branch; isPinned {
		req.commit, err = object.ParseChecksum(pinned)
		return req, err
	}
	if o.summary != nil {
		if i := slices.IndexFunc(o.summary.Refs, func(r object.SummaryRef) bool { return r.Name == branch }); i >= 0 {
			return request{branch, o.summary.Refs[i].Commit}, nil
		}
	}
	if o.verifySummary {
		return req, fmt.Errorf("its signed summary has no branch %q", branch)
	}
	data, err := o.index.readOptional(ctx, "refs/heads/"+branch, 256)
	if err != nil {
		return req, err
	}
	if req.commit, err = repo.ParseRefFile(data); data == nil {
		err = fmt.Errorf("it has no branch %q", branch)
	}
	return req, err
}

// deltasTo lists the static deltas that the remote offers for a commit.
func (o *origin) deltasTo(ctx context.Context, to object.Checksum) ([]object.ListedDelta, error) {
	if o.summary == nil {
		return nil, nil
	}
	listing := o.summary.Metadata
	if _, inSummary := listing.Lookup(object.KeyStaticDeltas); !inSummary {
		var err error
		if listing, err = readDictionary(ctx, o.content, object.DeltaIndexPath(to)); err != nil {
			return nil, err
		}
	}
	deltas, err := object.ListedDeltas(listing)
	return slices.DeleteFunc(deltas, func(d object.ListedDelta) bool { return d.To != to }), err
}
