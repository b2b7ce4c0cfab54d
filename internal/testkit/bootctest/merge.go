package bootctest

import (
	"context"
	"errors"
	"os"
	"path/filepath"
)

// merge commits an image whose layers all have blob refs: the image's own commit,
// if it has one, with the ordinary layers on top.
func (r repository) merge(ctx context.Context, ref string, img imageRecord, ostreeLayers int) (commit string, err error) {
	scratch, err := os.MkdirTemp(r.path("tmp"), "merge")
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(scratch)) }()
	root := filepath.Join(scratch, "root")
	for i, layer := range img.manifest.Layers {
		if kindOfLayer(i, ostreeLayers) == chunkKind {
			continue
		}
		if _, err := r.ostree(ctx, nil, "checkout", "--union", "--whiteouts", "--fsync=no", BlobRef(layer.Digest), root); err != nil {
			return "", err
		}
	}
	// Container runtimes leave these mount points behind in the images that they build.
	for _, name := range []string{"usr/etc/hostname", "usr/etc/resolv.conf"} {
		if info, err := os.Lstat(filepath.Join(root, name)); err == nil && info.Mode().IsRegular() && info.Size() == 0 {
			if err := os.Remove(filepath.Join(root, name)); err != nil {
				return "", err
			}
		}
	}
	args := []string{"commit", "--branch=" + ref, "--parent=none", "--no-bindings", "--fsync=no", "--tree=dir=" + root}
	if _, err := os.Stat(filepath.Join(root, "usr/etc/selinux/config")); err == nil && ostreeLayers < len(img.manifest.Layers) {
		args = append(args, "--selinux-policy="+root)
	}
	for _, text := range []string{
		keyManifestDigest + "=" + img.digest.String(), keyManifest + "=" + string(img.rawManifest),
		keyConfig + "=" + string(img.rawConfig), "ostree.importer.version=imitation",
	} {
		args = append(args, "--add-metadata-string="+text)
	}
	return r.ostree(ctx, nil, args...)
}
