package store_test

import (
	"context"
	"os"
	"slices"
	"testing"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/signature"
	"github.com/sheaf/sheaf/internal/store"
	tk "github.com/sheaf/sheaf/internal/testkit"
)

// attachment returns an artifact with one blob, and the path of that in st.
func attachment(st *store.Store, seed, size int) (image.Artifact, string) {
	payload := tk.Noise(uint64(seed), size)
	a := signature.Pack(v1.Descriptor{}, []signature.Signature{{MediaType: signature.OpenPGPType, Payload: payload}})[0]
	return a, st.BlobPath(image.Describe("", payload).Digest)
}

func imageWith(t *testing.T, attachments ...image.Artifact) *image.Image {
	img := imageOf(t, noiseLayer(1))
	img.Attach(attachments...)
	return img
}

func storedAttachments(t *testing.T, st *store.Store) []image.Artifact {
	t.Helper()
	found, err := wantReplay(t, st, "os", noiseLayer(1)).Attachments(t.Context())
	tk.Check(t, err)
	return found
}

func TestAMissingAttachmentBlocksNothingAndIsRepaired(t *testing.T) {
	for _, c := range []struct{ manifest, atOrigin bool }{{true, true}, {false, true}, {true, false}, {false, false}} {
		st := newStore(t)
		kept, keptPath := attachment(st, 1, 100)
		lost, path := attachment(st, 2, 100)
		add(t, st, imageWith(t, kept, lost), "os")
		if c.manifest {
			path = st.BlobPath(lost.Descriptor.Digest)
		}
		tk.Check(t, os.Remove(path))
		_, err := st.Usage(t.Context())
		tk.Check(t, err)
		prune(t, st, store.PruneOptions{})
		if _, err := os.Stat(keptPath); err != nil || len(storedAttachments(t, st)) != 1 {
			t.Fatalf("%+v: the other attachment is gone: %v", c, err)
		}

		report, err := st.Fsck(t.Context())
		if err != nil || len(report.Problems) != 1 || !slices.Equal(report.Problems[0].Images, []string{"os"}) {
			t.Fatalf("%+v: fsck found %+v, %v", c, report, err)
		}
		origin, want := imageWith(t), 1
		if c.atOrigin {
			origin, want = imageWith(t, lost), 2
		}
		tk.Check(t, st.Repair(t.Context(), report, func(context.Context, store.Record) (*image.Image, error) { return origin, nil }))
		if report, err := st.Fsck(t.Context()); err != nil || len(report.Problems) != 0 || len(storedAttachments(t, st)) != want {
			t.Errorf("%+v: after the repair, fsck found %+v, %v", c, report, err)
		}
	}
}

func TestAttachmentsDoNotPileUp(t *testing.T) {
	st := newStore(t)
	genuine, _ := attachment(st, 0, 500)
	add(t, st, imageWith(t, genuine), "os")
	for i := range 4 {
		junk, _ := attachment(st, i, 3<<20)
		if record := add(t, st, imageWith(t, junk)).Record; len(record.Attachments) != 2 || !genuine.Is(record.Attachments[0]) {
			t.Fatalf("the image has %+v", record.Attachments)
		}
	}
	prune(t, st, store.PruneOptions{})
	if usage, err := st.Usage(t.Context()); err != nil || usage.Blobs > image.AttachmentBudget {
		t.Errorf("the blobs take %d bytes, %v", usage.Blobs, err)
	}
}

// The first release kept any amount, so nothing may depend on reading them all.
func TestAFloodInTheStoreIsNotRead(t *testing.T) {
	st := newStore(t)
	genuine, _ := attachment(st, 0, 500)
	record := add(t, st, imageWith(t, genuine), "os").Record
	flood, path := attachment(st, 1, 5<<20)
	tk.Check(t, os.WriteFile(st.BlobPath(flood.Descriptor.Digest), flood.Raw, 0o644))
	tk.Check(t, os.WriteFile(path, []byte("whoever reads this finds it damaged"), 0o644))
	entry := image.IndexEntry(record.Descriptor, "os", []v1.Descriptor{flood.Descriptor, genuine.Descriptor})
	tk.Check(t, os.WriteFile(st.Path(v1.ImageIndexFile), image.MarshalIndex([]v1.Descriptor{entry}), 0o644))

	_, err := st.Usage(t.Context())
	tk.Check(t, err)
	prune(t, st, store.PruneOptions{})
	if _, err := os.Stat(path); err != nil || len(storedAttachments(t, st)) != 1 {
		t.Errorf("prune took what the image lists, or the real signature is hidden: %v", err)
	}
	add(t, st, imageWith(t))
	prune(t, st, store.PruneOptions{})
	if _, err := os.Stat(path); err == nil || len(storedAttachments(t, st)) != 1 {
		t.Error("adding the image again did not free the flood, and that alone")
	}
}
