package commit

import (
	"context"
	"os"
	"sync"

	"github.com/sheaf/sheaf/internal/ostree/object"
)

// Remember returns a Sink that reads each file that it clones only once, for
// trees that share most of their files.
func Remember(sink Sink) Sink { return &remembering{Sink: sink} }

type remembering struct {
	Sink
	sums sync.Map // of object.Checksum, by a file's path and attributes
}

func (r *remembering) CloneFile(ctx context.Context, h object.Header, src *os.File) (object.Checksum, error) {
	key := object.Sum(append([]byte(src.Name()+"\x00"), h.Encode()...))
	if sum, ok := r.sums.Load(key); ok {
		return sum.(object.Checksum), nil
	}
	sum, err := r.Sink.CloneFile(ctx, h, src)
	if err == nil {
		r.sums.Store(key, sum)
	}
	return sum, err
}
