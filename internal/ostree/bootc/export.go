package bootc

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"path"
	"runtime"
	"strings"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

// Image turns a revision into an image of one uncompressed layer, with /usr/etc
// as /etc. The same commit always gives the same digest. Closing the image lets
// the repository be pruned again.
func Image(ctx context.Context, r *repo.Repo, rev, scratchDir string) (*image.Image, error) {
	lock, err := r.LockForReading(ctx)
	if err != nil {
		return nil, err
	}
	img, err := export(ctx, r, rev, scratchDir)
	if err != nil {
		lock.Unlock()
		return nil, err
	}
	img.OnClose(image.CloserFunc(lock.Unlock))
	return img, nil
}

func export(ctx context.Context, r *repo.Repo, rev, scratchDir string) (*image.Image, error) {
	sum, commit, err := r.ResolveCommit(rev)
	if err != nil {
		return nil, err
	}
	t, err := Tree(ctx, r, commit.Root, scratchDir)
	if err != nil {
		return nil, err
	}
	restoreEtc(t)
	for p := range t.Walk() {
		if strings.HasPrefix(path.Base(p), ".wh.") {
			return nil, fmt.Errorf("%q: in an image, that name would be a whiteout", p)
		}
	}
	// The layer is made twice, now for its digest and again when it is read, so
	// that it takes no space in between.
	layer, err := describe(ctx, t)
	if err != nil {
		return nil, err
	}
	config, err := json.Marshal(configOf(sum, commit, layer.Digest))
	if err != nil {
		return nil, err
	}
	return image.New(image.NewManifest(config, []v1.Descriptor{layer}, nil), config, sourceOf(t))
}

func describe(ctx context.Context, t *tree.Tree) (v1.Descriptor, error) {
	task := progress.Start(ctx, "reading commit", 0)
	defer task.Done()
	tar := image.Pipe(ctx, t.WriteTar)
	defer tar.Close()
	digester := digest.SHA256.Digester()
	size, err := repo.Copy(digester.Hash(), progress.Reader(ctx, task, tar))
	return v1.Descriptor{MediaType: v1.MediaTypeImageLayer, Digest: digester.Digest(), Size: size}, err
}

// configOf starts from the config of the image that the commit came from, if any.
func configOf(sum object.Checksum, commit object.Commit, layer digest.Digest) v1.Image {
	var config v1.Image
	if json.Unmarshal([]byte(commit.Metadata.Text(KeyConfig)), &config) != nil || config.Architecture == "" {
		arch := cmp.Or(commit.Metadata.Text("ostree.architecture"), runtime.GOARCH)
		config = v1.Image{Platform: v1.Platform{OS: "linux", Architecture: image.PlatformOf(v1.Platform{Architecture: arch}).Architecture}}
	}
	labels := map[string]string{}
	maps.Copy(labels, config.Config.Labels)
	delete(labels, finalDiffID) // it describes layers that this image does not have
	labels["ostree.commit"] = sum.String()
	if version := commit.Metadata.Text(object.KeyVersion); version != "" {
		labels[v1.AnnotationVersion] = version
	}
	config.Config.Labels, config.Created = labels, &commit.Time
	config.RootFS = v1.RootFS{Type: "layers", DiffIDs: []digest.Digest{layer}}
	config.History = []v1.History{{Created: &commit.Time, CreatedBy: "ostree commit " + sum.String(), Comment: commit.Subject}}
	return config
}

// sourceOf has a layer's tar and no blob, so the store keeps no second copy.
func sourceOf(t *tree.Tree) image.Source {
	return image.Source{
		BlobSource: image.Blobs{},
		Tar: func(ctx context.Context, _ image.Layer) (io.ReadCloser, error) {
			return image.Pipe(ctx, t.WriteTar), nil
		},
		Tree: func(context.Context, *image.Image) (*tree.Tree, error) { return t, nil },
	}
}
