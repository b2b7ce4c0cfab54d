package tree

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"testing"

	"github.com/sheaf/sheaf/internal/format/tarscan"
	"github.com/sheaf/sheaf/internal/testkit"
)

func TestSparseFilesAreLimitedTogether(t *testing.T) {
	testkit.Need(t, "tar")
	dir := t.TempDir()
	for i := range 9 {
		path := fmt.Sprint(dir, "/", i)
		testkit.Check(t, errors.Join(os.WriteFile(path, nil, 0o644), os.Truncate(path, 1<<20)))
	}
	layer := []byte(testkit.Run(t, "tar", "-cS", "-C", dir, "."))
	skip := func(tarscan.Header) (Body, error) { return Inline{}, nil }
	var budget Budget
	budget.sparse.Store(MaxSparse - 10<<20) // as if earlier layers had taken the rest
	_, err := budget.ReadLayer(tarscan.NewScanner(bytes.NewReader(layer), io.Discard), skip)
	testkit.Check(t, err)
	_, err = budget.ReadLayer(tarscan.NewScanner(bytes.NewReader(layer), io.Discard), skip)
	testkit.WantError(t, err, "limit of 1024 GiB")
}
