// Package bootctest owns an imitation of bootc, which Debian does not package: of
// its images, and of how it imports them into an ostree repository. It follows
// bootc 1.16. It shares no code with sheaf's ostree packages, so that it can
// be their peer; its own tests check it against the real ostree.
package bootctest

import (
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/testkit"
)

// FinalDiffID is the label that names the last of the layers that ostree wrote.
const FinalDiffID = "ostree.final-diffid"

// Component is a group of files that get a layer of their own, such as a package.
type Component struct {
	Name string
	// Entries have the paths of a running system: etc, not usr/etc. Missing parent
	// directories are implied. Devices and FIFOs, which ostree cannot store, are dropped.
	Entries []testkit.Entry
}

// Image describes a bootc image to be built.
type Image struct {
	// Image gives the name, architecture, configuration and compression. Its Layers
	// are the derived ones: ordinary tars on top, as a Containerfile adds them.
	testkit.Image
	Components []Component
	Version    string
	// Label gives the SELinux context of a path with no leading slash, unless its
	// entry has a security.selinux attribute. If nil, such paths get no label.
	Label func(path string) string
}

// Chunked builds the image as ostree exports it: a layer with the commit and the
// directories, a layer of objects for each component, and then the derived layers.
func (img Image) Chunked() testkit.Built {
	files := newFilesystem(img.Components, img.Label)
	commit := files.commit(img.Version)
	layers := [][]byte{commitLayer(files.root, commit)}
	annotations := []map[string]string{nil}
	for i, objects := range files.objectsByComponent(len(img.Components)) {
		layers = append(layers, chunkLayer(objects))
		annotations = append(annotations, map[string]string{"ostree.components": img.Components[i].Name})
	}
	labels := map[string]string{
		FinalDiffID:     digest.FromBytes(layers[len(layers)-1]).String(),
		"ostree.commit": checksumOf(commit).String(),
	}
	if kernel := files.kernel(); kernel != "" {
		labels["ostree.bootable"], labels["ostree.linux"] = "true", kernel
	}
	return img.build(layers, annotations, labels)
}

// Plain builds the same files as chunkah does: an ordinary layer for each
// component, with no repository and no SELinux labels.
func (img Image) Plain() testkit.Built {
	var layers [][]byte
	var annotations []map[string]string
	for _, c := range img.Components {
		layers = append(layers, testkit.Tar(Unlabelled(c.Entries)...))
		annotations = append(annotations, map[string]string{"org.chunkah.component": c.Name})
	}
	return img.build(layers, annotations, map[string]string{})
}

func (img Image) build(base [][]byte, annotations []map[string]string, labels map[string]string) testkit.Built {
	labels["containers.bootc"] = "1"
	if img.Version != "" {
		labels[v1.AnnotationVersion] = img.Version
	}
	maps.Copy(labels, img.Config.Labels)
	out := img.Image
	out.Layers, out.LayerAnnotations, out.Config.Labels = slices.Concat(base, img.Layers), annotations, labels
	return out.Build()
}

// Unlabelled returns entries without their SELinux labels, which container tools leave out of layers.
func Unlabelled(entries []testkit.Entry) []testkit.Entry {
	entries = slices.Clone(entries)
	for i := range entries {
		entries[i].PAXRecords = maps.Clone(entries[i].PAXRecords)
		delete(entries[i].PAXRecords, paxXattr+selinuxXattr)
	}
	return entries
}
