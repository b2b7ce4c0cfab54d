package delta

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/format/compression"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/tree"
)

// addLayers adds the layers that the old image lacks.
func (b *builder) addLayers(ctx context.Context) error {
	changed := slices.DeleteFunc(b.target.DistinctLayers(), b.reuses)
	if len(changed) == 0 {
		return nil
	}
	job, layers, err := b.unpack(ctx, changed)
	if err != nil {
		return err
	}
	payloads, err := b.encode(ctx, job, layers)
	if err != nil {
		return err
	}
	chosen := map[digest.Digest]v1.Descriptor{}
	for i, l := range changed {
		if chosen[l.DiffID], err = b.smaller(ctx, payloads[i], l); err != nil {
			return fmt.Errorf("layer %s: %w", l, err)
		}
	}
	// oci-delta finds entries by layer digest, and one diff_id may have several.
	listed := map[digest.Digest]bool{}
	for _, l := range b.target.Layers {
		if entry, ok := chosen[l.DiffID]; ok && !listed[l.Digest] {
			listed[l.Digest], b.entries = true, append(b.entries, roleLayer.as(entry, l.Digest))
		}
	}
	return nil
}

// unpack reads both images at once: one layer alone keeps only one core busy.
func (b *builder) unpack(ctx context.Context, changed []image.Layer) (job codec.EncodeJob, layers []codec.Layer, err error) {
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(b.opts.Scratch.Workers())
	group.Go(func() (err error) {
		job, err = b.treeSources(groupCtx)
		return err
	})
	group.Go(func() error {
		unpacked, err := b.target.Unpack(groupCtx, changed, b.opts.Scratch)
		if err != nil {
			return fmt.Errorf("read new image %s: %w", b.target, err)
		}
		for _, u := range unpacked {
			layers = append(layers, codec.Layer{DiffID: u.DiffID, Tar: io.NewSectionReader(u.Tar.In, 0, u.Tar.Length), Members: membersOf(u)})
		}
		return nil
	})
	err = group.Wait()
	return job, layers, err
}

// smaller returns the payload, or the original layer if that is no larger. It
// must be at hand, and be gzip, which is all that oci-delta takes.
func (b *builder) smaller(ctx context.Context, payload v1.Descriptor, l image.Layer) (v1.Descriptor, error) {
	if b.format.Linked || payload.Size < l.Size {
		return payload, nil
	}
	r, err := b.target.Source.Blob(ctx, l.Descriptor)
	if errors.Is(err, image.ErrNoBlob) {
		return payload, nil
	} else if err != nil {
		return payload, err
	}
	defer r.Close()
	head, err := io.ReadAll(io.LimitReader(r, compression.SniffLength))
	if err != nil || compression.Detect(head) != compression.Gzip {
		return payload, err
	}
	return v1.Descriptor{MediaType: v1.MediaTypeImageLayerGzip, Digest: l.Digest, Size: l.Size}, nil
}

// membersOf lists the file bodies that lie in a layer's stream.
func membersOf(u image.Unpacked) []codec.Member {
	var members []codec.Member
	at := map[string]int{} // by name, the position in members
	for _, e := range u.Entries {
		switch e.Kind {
		case tree.Hardlink:
			if i, ok := at[e.Link]; ok {
				at[e.Path], members[i].Names = i, append(members[i].Names, e.Path)
			}
		case tree.Add:
			delete(at, e.Path)
			if body, ok := e.Inode.Body.(tree.Section); ok && body.In == u.Tar.In && body.Length > 0 {
				at[e.Path], members = len(members), append(members, codec.Member{Names: []string{e.Path}, Offset: body.Offset, Size: body.Length})
			}
		}
	}
	return members
}

// treeSources offers the files of the old image's merged tree.
func (b *builder) treeSources(ctx context.Context) (job codec.EncodeJob, err error) {
	if b.oldTree == nil {
		if b.oldTree, err = b.old.Tree(ctx, b.opts.Scratch); err != nil {
			return job, fmt.Errorf("read old image %s: %w", b.old, err)
		}
	}
	job.Files = &oldFiles{base: TreeFiles(b.oldTree)}
	job.OldCommit = b.old.Config.Config.Labels[labelOSTreeCommit]
	bootable := isBootable(b.old)
	at := map[*tree.Inode]int{}
	for path, n := range b.oldTree.Walk() {
		if !n.IsRegular() || n.Size() == 0 {
			continue
		}
		i, ok := at[n]
		if !ok {
			i, at[n] = len(job.Old), len(job.Old)
			job.Old = append(job.Old, codec.OldFile{Size: n.Size(), Private: n.Mode.Perm()&0o004 == 0})
		}
		f := &job.Old[i]
		if f.Names = append(f.Names, path); reliability(path, bootable) > reliability(f.Path, bootable) {
			f.Path = path
		}
	}
	slices.SortStableFunc(job.Old, func(a, b codec.OldFile) int { return strings.Compare(a.Path, b.Path) })
	for len(job.Old) > 0 && job.Old[0].Path == "" {
		job.Unsure, job.Old = append(job.Unsure, job.Old[0]), job.Old[1:]
	}
	return job, nil
}
