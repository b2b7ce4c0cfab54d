package delta_test

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/layout"
	"github.com/sheaf/sheaf"

	"github.com/sheaf/sheaf/delta"
	"github.com/sheaf/sheaf/internal/testkit/example"
)

// makeDelta writes the delta between the two releases to ref, and returns the old one.
func makeDelta(ctx context.Context, ref string, opts delta.CreateOptions) sheaf.Image {
	old, updated := example.Must(sheaf.OpenImage(ctx, "old.tar")), example.Must(sheaf.OpenImage(ctx, "new.tar"))
	defer updated.Close()
	example.Must(delta.Create(ctx, ref, old, updated, opts))
	return old
}

func ExampleCreate() {
	defer example.Releases()()
	ctx := context.Background()

	old := example.Must(sheaf.OpenImage(ctx, "old.tar"))
	defer old.Close()
	updated := example.Must(sheaf.OpenImage(ctx, "new.tar"))
	defer updated.Close()
	info := example.Must(delta.Create(ctx, "update.delta", old, updated, delta.CreateOptions{}))
	fmt.Println(info.Format, info.Size < info.ChangedSize/20)
	// Output: dense true
}

// This one is for small devices that have sheaf's first release.
func ExampleMake() {
	defer example.Releases()()
	ctx := context.Background()
	old := example.Must(sheaf.OpenImage(ctx, "old.tar"))
	defer old.Close()
	updated := example.Must(sheaf.OpenImage(ctx, "new.tar"))
	defer updated.Close()

	d := example.Must(delta.Make(ctx, old, updated, delta.CreateOptions{DenseVersion: 1, MaxApplyMemory: 64 << 20}))
	defer d.Close()
	example.Check(d.Write(ctx, "oci:deltas:stable"))
	fmt.Println(example.Must(d.Artifact(ctx).Manifest()).ArtifactType)
	// Output: application/vnd.sheaf.delta.v1
}

func ExampleDelta_Write() {
	defer example.Releases()()
	ctx := context.Background()
	defer makeDelta(ctx, "oci:deltas:stable", delta.CreateOptions{}).Close()

	d := example.Must(delta.Open(ctx, "oci:deltas:stable", delta.Limits{}))
	defer d.Close()
	fmt.Println(d.Write(ctx, "update.delta"))
	// Output: <nil>
}

// go-containerregistry puts the delta here into a layout, as it would into a registry.
func ExampleDelta_Artifact() {
	defer example.Releases()()
	ctx := context.Background()
	defer makeDelta(ctx, "update.delta", delta.CreateOptions{}).Close()

	d := example.Must(delta.Open(ctx, "update.delta", delta.Limits{}))
	defer d.Close()
	artifact := d.Artifact(ctx)
	example.Check(example.Must(layout.Write("deltas", empty.Index)).AppendImage(artifact))
	fmt.Println(example.Must(artifact.Manifest()).Subject.Digest == d.Info().Target)
	// Output: true
}

func ExampleOpen() {
	defer example.Releases()()
	ctx := context.Background()
	old := makeDelta(ctx, "update.delta", delta.CreateOptions{Format: delta.OCIDelta})
	defer old.Close()

	d := example.Must(delta.Open(ctx, "update.delta", delta.Limits{}))
	defer d.Close()
	fmt.Println(d.Info().Format, d.Info().SourceID == example.Must(old.ConfigName()))
	// Output: oci-delta true
}

// An exact delta gives the new image with its original digest.
func ExampleDelta_Apply() {
	defer example.Releases()()
	ctx := context.Background()
	old := makeDelta(ctx, "update.delta", delta.CreateOptions{Exact: true})
	defer old.Close()

	d := example.Must(delta.Open(ctx, "update.delta", delta.Limits{}))
	defer d.Close()
	img := example.Must(d.Apply(ctx, delta.Old{Image: old}))
	defer img.Close()
	fmt.Println(example.Must(sheaf.WriteImage(ctx, "rebuilt.tar", img)) == d.Info().Target)
	// Output: true
}

// The old files are enough for the layers that have changed.
func ExampleDelta_Apply_files() {
	defer example.Releases()()
	ctx := context.Background()
	defer makeDelta(ctx, "update.delta", delta.CreateOptions{}).Close()

	root := example.Must(os.OpenRoot("root"))
	defer root.Close()
	d := example.Must(delta.Open(ctx, "update.delta", delta.Limits{}))
	defer d.Close()
	img := example.Must(d.Apply(ctx, delta.Old{Files: root.FS()}))
	defer img.Close()

	layers := example.Must(img.Layers())
	changed := example.Must(layers[1].Uncompressed())
	defer changed.Close()
	fmt.Println(example.Must(tar.NewReader(changed).Next()).Name)
	_, err := layers[0].Uncompressed()
	fmt.Println(errors.Is(err, sheaf.ErrOldImage))
	// Output:
	// usr/bin/app
	// true
}

// go-containerregistry finds the delta here in a layout, as it would in a registry.
func ExampleFromArtifact() {
	defer example.Releases()()
	ctx := context.Background()
	old := makeDelta(ctx, "oci:deltas", delta.CreateOptions{})
	defer old.Close()

	index := example.Must(layout.ImageIndexFromPath("deltas"))
	artifact := example.Must(index.Image(example.Must(index.IndexManifest()).Manifests[0].Digest))
	d := example.Must(delta.FromArtifact(ctx, artifact, delta.Limits{}))
	defer d.Close()
	img := example.Must(d.Apply(ctx, delta.Old{Image: old}))
	defer img.Close()
	changed := example.Must(example.Must(img.Layers())[1].Uncompressed())
	defer changed.Close()
	fmt.Println(example.Must(io.Copy(io.Discard, changed)) > 300_000)
	// Output: true
}

func ExampleParseLayer() {
	defer example.Releases()()
	ctx := context.Background()
	img := example.Must(sheaf.OpenImage(ctx, "old.tar"))
	defer img.Close()

	layer := example.Must(img.Layers())[0]
	var parse bytes.Buffer
	example.Check(delta.ParseLayer(ctx, &parse, layer, delta.Limits{}))
	fmt.Println(int64(parse.Len()) < example.Must(layer.Size())/10)
	// Output: true
}

func ExampleRestoreLayer() {
	defer example.Releases()()
	ctx := context.Background()
	img := example.Must(sheaf.OpenImage(ctx, "old.tar"))
	defer img.Close()
	layer, want := example.Must(img.Layers())[0], example.Must(img.Manifest()).Layers[0]
	var parse, restored bytes.Buffer
	example.Check(delta.ParseLayer(ctx, &parse, layer, delta.Limits{}))

	stream := example.Must(layer.Uncompressed())
	defer stream.Close()
	example.Check(delta.RestoreLayer(ctx, &restored, want, &parse, stream, delta.Limits{}))
	fmt.Println(int64(restored.Len()) == want.Size)
	// Output: true
}
