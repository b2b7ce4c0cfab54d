package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"sync"
	"time"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
)

// An Estimate is what a route is expected to take.
type Estimate struct {
	Route  Route          `json:"route"`
	Deltas []PlannedDelta `json:"deltas"`
	// Download is in bytes. Work is the seconds that this machine takes to rebuild
	// and store the layers, and Total those of the whole pull, or 0 if the link
	// was not measured.
	Download int64   `json:"download_bytes"`
	Work     float64 `json:"work_seconds"`
	Total    float64 `json:"total_seconds"`
}

// The seconds of CPU time on the reference machine, for each compressed byte of
// the missing layers.
const (
	storeWork   = 7e-9  // hashing and writing their files
	unpackWork  = 6e-9  // decompressing them, or taking their files from old ones
	restoreWork = 20e-9 // compressing them again by their parses, as for skopeo's gzip
	// A dense delta of the first release does not declare its work. These guess it
	// from the layers, and from each byte of the delta.
	undeclaredWork, undeclaredWorkPerByte = 80e-9, 2e-6
)

// A workload is what an update has to bring, and tells how long each way of that takes.
type workload struct {
	remote  *registry.Remote // nil for a local source
	scratch image.Scratch
	layers  []image.Layer   // missing
	loose   []v1.Descriptor // missing, with their sizes if those can be had
	// restores says that a layer which comes without its blob is then restored from its parse.
	restores bool
	linkRate float64 // in bytes a second, once it is measured
}

// layerWork is the seconds that the missing layers take here, at a cost for each byte.
func (w *workload) layerWork(perByte float64) float64 {
	var largest int64
	for _, l := range w.layers {
		largest = max(largest, l.Size)
	}
	all := image.TotalSize(w.layers) + totalSize(w.loose)
	return onThisMachine(perByte*float64(all), perByte*float64(largest), w.scratch.Workers())
}

// deltaWork is the seconds that applying a delta takes here. Each version on the
// way is taken to change as much as the whole way does.
func (w *workload) deltaWork(m *delta.Manifest) float64 {
	if m.Format.Name != delta.FormatDense {
		return w.layerWork(storeWork + unpackWork)
	}
	scratch, demand := w.scratch, m.Demand()
	work, cores := demand.Work.Seconds(), scratch.Workers()
	if demand.Memory == 0 {
		work = undeclaredWork*float64(image.TotalSize(w.layers)) + undeclaredWorkPerByte*float64(m.Size())
	} else {
		cores = min(cores, scratch.Memory.Tasks(demand.Memory))
	}
	return onThisMachine(work, demand.SerialWork.Seconds(), cores) + w.layerWork(storeWork)
}

// restoring is the seconds that it takes to get back the blobs that a route did not bring.
func (w *workload) restoring() float64 {
	if !w.restores {
		return 0
	}
	return w.layerWork(restoreWork)
}

// fastest makes a search look for the least time. It returns the limit that stands for seconds.
func (w *workload) fastest(s *search, seconds float64) int64 {
	const unit = 1e-3 // of the search's costs, in seconds
	bytes := s.price
	s.price = func(m *delta.Manifest) ([]v1.Descriptor, int64) {
		payloads, download := bytes(m)
		return payloads, int64(w.total(RouteDelta, download, w.deltaWork(m)) / unit)
	}
	return int64((seconds - w.restoring()) / unit)
}

// onThisMachine turns seconds of CPU time on the reference machine, of which
// serial cannot be shared among cores, into seconds of waiting.
func onThisMachine(work, serial float64, cores int) float64 {
	return max(work/float64(max(cores, 1)), serial) * slowness()
}

// referenceTrial is how long the trial in slowness takes on the reference
// machine, which docs/benchmarks.md describes.
const referenceTrial = 1600 * time.Microsecond

// slowness is how many times longer this machine takes than the reference one.
// Like a context model, its trial multiplies and looks up in a table.
var slowness = sync.OnceValue(func() float64 {
	table := make([]uint32, 1<<16)
	fastest := time.Duration(math.MaxInt64)
	for range 5 { // the others may have been interrupted
		start, x := time.Now(), uint32(1)
		for range 1 << 18 {
			slot := &table[x>>16]
			x = (x ^ *slot + 1) * 0x9e3779b1
			*slot = x >> 7
		}
		fastest = min(fastest, time.Since(start))
	}
	return float64(fastest) / float64(referenceTrial)
})

// total is the seconds that a route takes over the measured link. Layers are
// stored as they arrive, but a payload is decoded only once it is whole.
func (w *workload) total(route Route, download int64, work float64) float64 {
	transfer := float64(download) / w.linkRate
	if route == RouteDelta || route == RouteChain {
		return transfer + work
	}
	return max(transfer, work) + min(transfer, work)/4
}

// A trial of the link ends after probeTime or probeBytes, whichever comes first.
const (
	probeTime  = 500 * time.Millisecond
	probeBytes = 8 << 20
)

// measureLink sets linkRate by downloading the start of the largest missing blob.
func (w *workload) measureLink(ctx context.Context) error {
	var largest v1.Descriptor
	for _, l := range w.layers {
		if l.Size > largest.Size {
			largest = l.Descriptor
		}
	}
	for _, blob := range w.loose {
		if blob.Size > largest.Size {
			largest = blob
		}
	}
	asked := time.Now()
	blob, err := w.remote.Blob(ctx, largest)
	if err != nil {
		return fmt.Errorf("measure the link: %w", err)
	}
	defer blob.Close()
	if w.linkRate, err = rateOf(io.LimitReader(blob, probeBytes), asked); err != nil {
		return fmt.Errorf("measure the link: %w", err)
	}
	return nil
}

// rateOf returns the bytes a second that r gives. If it has the time, it leaves
// out the start, when buffers are emptied and TCP is still gathering speed.
// What ends sooner may all have been in a buffer, so it counts from when it was asked for.
func rateOf(r io.Reader, asked time.Time) (float64, error) {
	buffer, start := make([]byte, 32<<10), time.Now()
	var read, readEarly int
	var elapsed, early time.Duration
	for elapsed < probeTime {
		n, err := r.Read(buffer)
		read, elapsed = read+n, time.Since(start)
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return 0, err
		}
		if elapsed < probeTime/3 {
			readEarly, early = read, elapsed
		}
	}
	if elapsed >= probeTime {
		read, elapsed = read-readEarly, elapsed-early
	} else {
		elapsed = time.Since(asked)
	}
	return float64(max(read, 1)) / max(elapsed, time.Microsecond).Seconds(), nil
}
