package delta

import (
	"io"
	"strconv"
	"time"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/memory"
)

// The annotations by which a dense delta declares, before it is downloaded, what
// it asks of a device and how it was made. Each is a decimal number.
const (
	annotationMemory         = "io.sheaf.delta.least-memory"
	annotationWork           = "io.sheaf.delta.work-ms"
	annotationSerialWork     = "io.sheaf.delta.serial-work-ms"
	annotationMaxApplyMemory = "io.sheaf.delta.max-apply-memory"
)

// declare adds the annotations for a delta that was made so.
func declare(annotations map[string]string, demand codec.Demand, maxApplyMemory int64) {
	for key, n := range map[string]int64{
		annotationMemory: demand.Memory, annotationWork: demand.Work.Milliseconds(),
		annotationSerialWork: demand.SerialWork.Milliseconds(), annotationMaxApplyMemory: maxApplyMemory,
	} {
		if n != 0 {
			annotations[key] = strconv.FormatInt(n, 10)
		}
	}
}

// declared returns the number in an annotation, or 0 if there is no sensible one.
func (m *Manifest) declared(key string) int64 {
	n, err := strconv.ParseUint(m.manifest.Annotations[key], 10, 36)
	if err != nil {
		return 0
	}
	return int64(n)
}

// Demand is what the delta says that it asks of a device. It is zero for
// oci-delta's format, and for a dense delta of the first release.
func (m *Manifest) Demand() codec.Demand {
	return codec.Demand{
		Memory: m.declared(annotationMemory),
		Work:   time.Duration(m.declared(annotationWork)) * time.Millisecond, SerialWork: time.Duration(m.declared(annotationSerialWork)) * time.Millisecond,
	}
}

// MadeWith reports whether Create, given opts, makes a delta of this kind.
func (m *Manifest) MadeWith(opts CreateOptions) bool {
	format, err := opts.format()
	if err != nil || format.ArtifactType != m.Format.ArtifactType {
		return false
	}
	return format.Name != FormatDense || m.declared(annotationMaxApplyMemory) == opts.Dense.MaxApplyMemory
}

// enoughForVersion1 is more than the largest models of the first release need.
const enoughForVersion1 = 256e6

// CheckMemory returns a [memory.ShortError] if the delta cannot be applied within
// budget. If the delta does not say and might not fit, it reads the start of each
// payload through open. What it cannot learn is left for Apply to find.
func (m *Manifest) CheckMemory(budget *memory.Budget, open func(v1.Descriptor) io.ReaderAt) error {
	if least := m.Demand().Memory; least > 0 {
		return budget.Check(least)
	}
	if m.Format.Name != FormatDense || budget.Check(enoughForVersion1) == nil {
		return nil
	}
	var most int64
	for _, blob := range m.Blobs() {
		if blob.MediaType != m.Format.MediaType {
			continue
		}
		least, err := m.Format.Codec.LeastMemory(io.NewSectionReader(open(blob), 0, blob.Size))
		if err != nil {
			break
		}
		most = max(most, least)
	}
	return budget.Check(most)
}
