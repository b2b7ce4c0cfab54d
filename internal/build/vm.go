package build

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/initramfs"
	"github.com/sheaf/sheaf/internal/tree"
)

// ForVM returns img with its kernel, an initrd and its root as EROFS added as
// loose blobs. It takes img over, even if it fails. The result is to be closed
// before the directory work is removed.
func ForVM(ctx context.Context, img *image.Image, compression Compression, work string, scratch image.Scratch) (*image.Image, error) {
	bodies, err := bootBlobs(ctx, img, compression, work, scratch)
	blobs := map[string]looseBlob{}
	for annotation, body := range bodies {
		if err == nil {
			blobs[annotation], err = describe(ctx, body)
		}
	}
	if err != nil {
		return nil, errors.Join(err, img.Close())
	}
	return withLoose(img, blobs)
}

func bootBlobs(ctx context.Context, img *image.Image, compression Compression, work string, scratch image.Scratch) (map[string]tree.Body, error) {
	init, err := initramfs.FindInit(image.PlatformOf(img.Config.Platform).Architecture)
	if err != nil {
		return nil, err
	}
	t, err := img.Tree(ctx, scratch)
	if err != nil {
		return nil, err
	}
	kernel, err := initramfs.FindKernel(t)
	if err != nil {
		return nil, fmt.Errorf("%w, and %w", err, ErrNotBootable)
	}
	if err := initramfs.CheckInit(t, ""); err != nil {
		return nil, err
	}
	var initrd bytes.Buffer
	if err := initramfs.WriteForVM(ctx, &initrd, init, kernel); err != nil {
		return nil, err
	}
	root, err := makeRoot(ctx, t, compression, work, scratch)
	if err != nil {
		return nil, fmt.Errorf("make the EROFS root: %w", err)
	}
	img.OnClose(root)
	info, err := root.Stat()
	if err != nil {
		return nil, err
	}
	return map[string]tree.Body{
		image.AnnotationKernel: kernel.Body,
		image.AnnotationInitrd: tree.Inline(initrd.Bytes()),
		image.AnnotationEROFS:  tree.Section{In: root, Length: info.Size()},
	}, nil
}

func describe(ctx context.Context, body tree.Body) (looseBlob, error) {
	digester := digest.SHA256.Digester()
	err := tree.Copy(ctx, digester.Hash(), body)
	return looseBlob{digester.Digest(), body}, err
}

// ErrNotBootable says that the built image cannot be made into a VM's.
var ErrNotBootable = errors.New("a VM needs one")
