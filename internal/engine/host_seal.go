package engine

import (
	"context"
	"fmt"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/host"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/initramfs"
	"github.com/sheaf/sheaf/internal/resolve"
)

// RootDigest is what a unified kernel image must name to seal an image.
type RootDigest struct {
	Digest    digest.Digest `json:"digest"` // of the image's manifest
	Composefs string        `json:"composefs"`
	KernelArg bls.Arg       `json:"kernel_arg"`
}

// HostDigest works out the composefs digest that an image has on a host whose store
// uses algorithm. It stores nothing.
func (e *Engine) HostDigest(ctx context.Context, ref image.Ref, algorithm fsverity.Algorithm, opts OpenOptions) (RootDigest, error) {
	r := e.resolver(ctx, opts, "")
	img, err := r.Read(ctx, ref, resolve.Anywhere)
	if err != nil {
		return RootDigest{}, err
	}
	defer img.Close()
	files, err := img.Tree(ctx, r.Scratch)
	var id fsverity.Digest
	if err == nil {
		id, err = host.RootDigest(ctx, files, algorithm)
	}
	if err != nil {
		return RootDigest{}, fmt.Errorf("digest %s: %w", img, err)
	}
	return RootDigest{img.Digest(), id.String(), bls.Root{Composefs: id}.Arg()}, nil
}

// Initramfs says what HostInitramfs wrote.
type Initramfs struct {
	Output string `json:"output"`
	Kernel string `json:"kernel"` // its version
}

// HostInitramfs writes the initramfs that sheaf would pack for an image, on a host
// whose store is on that type of filesystem.
func (e *Engine) HostInitramfs(ctx context.Context, ref image.Ref, filesystem, output string, opts OpenOptions) (Initramfs, error) {
	r := e.resolver(ctx, opts, output)
	img, err := r.Read(ctx, ref, resolve.Anywhere)
	if err != nil {
		return Initramfs{}, err
	}
	defer img.Close()
	if err := e.CheckOutput(ctx, image.Ref{Location: output}, opts, ref); err != nil {
		return Initramfs{}, err
	}
	result := Initramfs{Output: output}
	if result.Kernel, err = writeInitramfs(ctx, img, r.Scratch, filesystem, output); err != nil {
		return Initramfs{}, fmt.Errorf("pack an initramfs for %s: %w", img, err)
	}
	return result, nil
}

func writeInitramfs(ctx context.Context, img *resolve.Opened, scratch image.Scratch, filesystem, output string) (version string, err error) {
	out, err := disk.NewOutput(output)
	if err != nil {
		return "", err
	}
	defer out.Discard()
	files, err := img.Tree(ctx, scratch)
	if err != nil {
		return "", err
	}
	kernel, err := initramfs.FindKernel(files)
	if err != nil {
		return "", err
	}
	archive, err := host.MakeInitramfs(ctx, kernel, image.PlatformOf(img.Config.Platform).Architecture, filesystem)
	if err != nil {
		return "", err
	}
	if _, err := out.Write(archive); err != nil {
		return "", err
	}
	return kernel.Version, out.Commit()
}
