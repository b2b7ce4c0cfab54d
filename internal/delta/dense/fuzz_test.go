package dense

import (
	"runtime/debug"
	"testing"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/dense/compose"
	"github.com/sheaf/sheaf/internal/delta/dense/frame"
	"github.com/sheaf/sheaf/internal/testkit"
)

// FuzzRoundTrip has the encoder open whatever a file may hold, and decodes the
// result. To get through many inputs it stays in memory, and gives the file
// without a tar around it, as a loose blob is given.
func FuzzRoundTrip(f *testing.F) {
	defer debug.SetGCPercent(debug.SetGCPercent(400)) // each input leaves its models behind
	text := testkit.Prose(1, 160)
	for version := range uint8(LatestVersion) {
		f.Add(text, edited(text), version)
		f.Add(testkit.Gzip(text), testkit.Gzip(edited(text)), version)
		f.Add(testkit.Zstd(text), testkit.Zstd(edited(text)), version)
		f.Add(text[:80], files{"a": text[:80]}.cpio(f), version)
	}
	f.Fuzz(func(t *testing.T, before, after []byte, version uint8) {
		if len(before) == 0 || len(after) == 0 {
			return
		}
		composer, err := compose.New(t.Context(), codec.EncodeJob{
			Jobs: 1, Files: files{"f": before}, Old: []codec.OldFile{{Path: "f", Names: []string{"f"}, Size: int64(len(before))}},
			Layers: []codec.Layer{{Tar: section(after), Members: []codec.Member{{Names: []string{"f"}, Size: int64(len(after))}}}},
		}, 1+codec.Version(version)%LatestVersion, DefaultApplyMemory)
		testkit.Check(t, err)
		for position := range composer.Frames {
			draft, err := composer.Compose(t.Context(), position, true)
			testkit.Check(t, err)
			sections, err := frame.Encode(t.Context(), draft.Inputs, draft.Params, draft.Entries, false)
			testkit.Check(t, err)
			proof := &comparer{want: draft.Inputs.Frames[0]}
			draft.Inputs.Frames[0] = proof
			testkit.Check(t, frame.Decode(t.Context(), draft.Inputs, draft.Params, sections, proof))
			if proof.done != draft.Params.Size {
				t.Fatalf("%d of %d bytes came back", proof.done, draft.Params.Size)
			}
		}
	})
}
