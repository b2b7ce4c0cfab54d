// Package resolve owns what a reference means. It decides where a bare name
// points, opens the image or delta there, and takes it through the trust check.
package resolve

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/view/bound"
)

// Options say how to read references.
type Options struct {
	Platform image.Platform
	// Registry says how to reach registries.
	Registry registry.Options
	// Policy is a containers-policy.json to use in place of the machine's.
	Policy string
	// Signers must have signed an image, which must also meet the policy.
	Signers trust.Signers
}

// A Resolver reads the references of one command. It is safe for concurrent use.
type Resolver struct {
	Options
	// Scratch is on the filesystem of whatever the command makes.
	Scratch image.Scratch
	// Store opens the store, or returns nil where there is none.
	Store func(context.Context) (*store.Store, error)
	// Client makes the connections to registries.
	Client *registry.Client
	// Held, if not nil, spares requests for the manifests and configs that it has.
	Held image.BlobSource
	// PolicyChecked, if not nil, keeps the warnings about the policy from being repeated.
	PolicyChecked *sync.Once
	// Verb starts the errors of Open: "read", if it is empty.
	Verb string
}

// A Place is a kind of place that holds images.
type Place int

// The places. InFile stands for layouts and archives.
const (
	InStore Place = iota + 1
	InFile
	InRegistry
	InPodman
	InOSTree
)

// A Rule says where a command looks for a bare name, one without a transport.
// Under every rule, a name that is spelled as a path is a file.
type Rule int

const (
	// File takes it for a path.
	File Rule = iota
	// FileOrRegistry takes it for a path if that exists, and else for a registry's name.
	FileOrRegistry
	// StoreOrFile looks in the store and for a file, and refuses a name that is both.
	StoreOrFile
	// Anywhere is StoreOrFile, and then a registry.
	Anywhere
	// StoreFirst is Anywhere, but the store wins over a file.
	StoreFirst
)

// Place says where a reference points.
func (r *Resolver) Place(ctx context.Context, ref image.Ref, rule Rule) (Place, error) {
	switch {
	case ref.Transport == image.Registry:
		return InRegistry, nil
	case ref.Transport == image.ContainersStorage:
		return InPodman, nil
	case ref.Transport == image.OSTree:
		return InOSTree, nil
	case ref.Transport.IsFile(), rule == File, spelledAsPath(ref.Location):
		return InFile, nil
	}
	isFile := holdsImages(ref.Location)
	if rule != FileOrRegistry {
		record, err := r.lookup(ctx, ref.Location)
		if errors.Is(err, store.ErrNotFound) && rule == StoreOrFile && !isFile {
			record, err = r.lookupBound(ctx, ref.Location, err)
		}
		switch {
		case err == nil && isFile && rule != StoreFirst:
			return 0, fmt.Errorf("%q is both a file and an image in the store; write ./%s for the file, or %s for the image",
				ref.Location, ref.Location, image.Short(record.Digest()))
		case err == nil:
			return InStore, nil
		case !errors.Is(err, store.ErrNotFound) && !isFile:
			return 0, err
		}
	}
	switch {
	case isFile:
		return InFile, nil
	case rule == StoreOrFile && registry.IsQualified(ref.Location) && !spelledAsArchive(ref.Location) && !strings.HasPrefix(ref.Location, "localhost/"):
		return 0, fmt.Errorf("image %q is %w; pull it first, or write %s%s to read it from its registry", ref.Location, store.ErrNotFound, registry.Scheme, ref.Location)
	case rule == StoreOrFile:
		return 0, fmt.Errorf("image %q is %w, and no file has that name; `sheaf ls` shows what is there", ref.Location, store.ErrNotFound)
	case spelledAsArchive(ref.Location):
		return InFile, nil
	}
	return InRegistry, nil
}

func (r *Resolver) lookup(ctx context.Context, name string) (store.Record, error) {
	st, err := r.Store(ctx)
	if err != nil || st == nil {
		return store.Record{}, cmp.Or(err, store.ErrNotFound)
	}
	return st.Lookup(name)
}

// lookupBound finds an image by the name under which a host image binds it, or returns notFound.
func (r *Resolver) lookupBound(ctx context.Context, name string, notFound error) (store.Record, error) {
	st, err := r.Store(ctx)
	if err != nil || st == nil {
		return store.Record{}, notFound
	}
	records, _ := st.Records() // the lookup by name has read them
	records, _ = bound.WithImages(st, records)
	for _, variant := range image.NameVariants(name) {
		if i := slices.IndexFunc(records, func(r store.Record) bool { return slices.Contains(r.Names, variant) }); i >= 0 {
			return records[i], nil
		}
	}
	return store.Record{}, notFound
}

// holdsImages reports whether there is an archive or a layout at path.
func holdsImages(path string) bool {
	info, err := os.Stat(path)
	if err == nil && info.IsDir() {
		_, err = os.Stat(filepath.Join(path, v1.ImageIndexFile))
	}
	return err == nil
}

func spelledAsPath(text string) bool {
	return text == "-" || strings.HasPrefix(text, "/") || strings.HasPrefix(text, ".")
}

var archiveSuffix = regexp.MustCompile(`^[^:]*\.((oci|docker)-?archive|oci|delta|tar|tgz)(\.(gz|zst|xz|bz2))?$`)

// spelledAsArchive reports whether a name that no file has was still meant for one,
// so that a typo is not sent to a search registry. A name with a registry's host
// is not, unless that is a directory here.
func spelledAsArchive(text string) bool {
	first, _, _ := strings.Cut(text, "/")
	return archiveSuffix.MatchString(text) && (!registry.IsQualified(text) || disk.Exists(first))
}
