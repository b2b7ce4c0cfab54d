package tardiff

import (
	"bytes"
	"errors"
	"io"
	"testing"

	"github.com/sheaf/sheaf/internal/memory"
)

func TestBuffersThatDoNotFitAreRefused(t *testing.T) {
	old := files{"large": make([]byte, 30<<20)}
	for name, payload := range map[string][]byte{
		"a window of 128 MiB": []byte(magicV1 + "\x28\xb5\x2f\xfd\x00\x88\x01\x00\x00"),
		"a large dictionary":  stream(magicV2, with(opOpen, "large"), with(opZstd, "")),
	} {
		r, err := newReader(t.Context(), bytes.NewReader(payload), old, memory.NewBudget(64e6, nil))
		if err == nil {
			_, err = io.Copy(io.Discard, r)
			_ = r.Close()
		}
		if !errors.As(err, new(*memory.ShortError)) {
			t.Errorf("%s: %v", name, err)
		}
	}
}
