package dense

import (
	"io"
	"sync/atomic"
	"testing"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/testkit"
)

// counted is one old file that counts what is read of it.
type counted struct {
	data []byte
	read atomic.Int64
}

func (c *counted) Open(string) (codec.File, error) {
	return codec.NewFile(c, int64(len(c.data)), io.NopCloser(nil)), nil
}

func (c *counted) ReadAt(p []byte, offset int64) (int, error) {
	c.read.Add(int64(len(p)))
	return section(c.data).ReadAt(p, offset)
}

func TestLongAHugeOldFileIsNotReadAgainForEachFrame(t *testing.T) {
	file := &counted{data: testkit.Noise(1, 66<<20)}
	old := files{"disk.img": file.data}
	// Little memory makes many frames of the new version.
	job := codec.EncodeJob{Files: file, Jobs: 2, MaxApplyMemory: MinApplyMemory, TempDir: t.TempDir()}
	m := encode(t, job, old, files{"disk.img": edited(file.data[20<<20 : 40<<20])}.tar())
	testkit.Check(t, m.apply(t, old, t.TempDir()))
	if passes := file.read.Load() / int64(len(file.data)); passes > 4 || m.size() > 10_000 {
		t.Errorf("the old file was read %d times over, for a delta of %d bytes", passes, m.size())
	}
}
