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
	storeWork  = 7e-9 // hashing and writing their files
	unpackWork = 6e-9 // decompressing them, or taking their files from old ones
	// A dense delta of the first release does not declare its work. These guess it
	// from the layers, and from each byte of the delta.
	undeclaredWork, undeclaredWorkPerByte = 80e-9, 2e-6
)

// layerWork is the seconds that the missing layers take here, at a cost for each byte.
func (p *planner) layerWork(perByte float64) float64 {
	var largest int64
	for _, l := range p.layers {
		largest = max(largest, l.Size)
	}
	all := image.TotalSize(p.layers) + totalSize(p.loose)
	return onThisMachine(perByte*float64(all), perByte*float64(largest), p.store.Scratch().Workers())
}

// deltaWork is the seconds that applying a delta takes here. Each version on the
// way is taken to change as much as the whole way does.
func (p *planner) deltaWork(m *delta.Manifest) float64 {
	if m.Format.Name != delta.FormatDense {
		return p.layerWork(storeWork + unpackWork)
	}
	scratch, demand := p.store.Scratch(), m.Demand()
	work, cores := demand.Work.Seconds(), scratch.Workers()
	if demand.Memory == 0 {
		work = undeclaredWork*float64(image.TotalSize(p.layers)) + undeclaredWorkPerByte*float64(m.Size())
	} else {
		cores = min(cores, scratch.Memory.Tasks(demand.Memory))
	}
	return onThisMachine(work, demand.SerialWork.Seconds(), cores) + p.layerWork(storeWork)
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
func (p *planner) total(route Route, download int64, work float64) float64 {
	transfer := float64(download) / p.linkRate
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
func (p *planner) measureLink(ctx context.Context) error {
	var largest v1.Descriptor
	for _, l := range p.layers {
		if l.Size > largest.Size {
			largest = l.Descriptor
		}
	}
	for _, blob := range p.loose {
		if blob.Size > largest.Size {
			largest = blob
		}
	}
	asked := time.Now()
	blob, err := p.remote.Blob(ctx, largest)
	if err != nil {
		return fmt.Errorf("measure the link: %w", err)
	}
	defer blob.Close()
	if p.linkRate, err = rateOf(io.LimitReader(blob, probeBytes), asked); err != nil {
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
