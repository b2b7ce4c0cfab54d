// Package dense owns sheaf's own delta format, which sees inside compressed
// files: it sends the difference of their plain bytes and the compressor's
// decisions, so that the exact bytes come back without running a compressor.
// docs/formats/dense-guide.md is a guide to this code, and
// docs/formats/dense.md the specification.
//
// This package holds the payload's table of frames and schedules them. Below it:
//
//	ostreetar  strips ostree's layers of the checksums that can be derived
//	catalog    opens both images' files and indexes what is in them
//	compose    cuts layers into frames and decides each file's recipe
//	frame      carries out recipes, in both directions
//	recipe     describes a file as nested copies, patches and streams
//	tarhead    codes tar headers
//	patch      codes plain bytes given old ones
//	refs       finds the references in programs
//	cm         predicts bits and bytes
package dense

import (
	"fmt"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/progress"
)

// Codec is the dense format as a codec.Codec.
type Codec struct {
	// Version is the payload version that Encode writes, or 0 for the latest.
	// Every version up to the latest is decoded, whatever is set here.
	Version codec.Version
}

// LatestVersion is the newest payload version.
const LatestVersion codec.Version = 2

// The memory that applying a delta takes, the rest of the program included.
const (
	// MinApplyMemory is the least that a delta can be made to need.
	MinApplyMemory = 64e6
	// DefaultApplyMemory is the most that one needs unless asked otherwise. Only
	// a very large compressed file takes it past usualApplyMemory.
	DefaultApplyMemory = 1 << 30
	// MaxApplyMemory is the most that a payload may state.
	MaxApplyMemory = 4 << 30

	// usualApplyMemory is as far as frames are decoded side by side. It leaves
	// room for a frame of modules beside that of a kernel, so that two cores are busy.
	usualApplyMemory = 380e6
	// programMemory is set aside for code, the old image's tree and the store's
	// buffers.
	programMemory = 40e6
)

// frameMemory returns what frames may take of the memory that a user allows.
func frameMemory(allowed int64) (int64, error) {
	switch {
	case allowed == 0:
		allowed = DefaultApplyMemory
	case allowed < MinApplyMemory:
		return 0, fmt.Errorf("no dense delta applies within %s; allow at least %s", progress.Bytes(allowed), progress.Bytes(MinApplyMemory))
	}
	return withoutSlack(min(allowed, MaxApplyMemory) - programMemory), nil
}

// The garbage collector needs some room above what is in use.
func withoutSlack(memory int64) int64 { return memory - memory/16 }
func withSlack(memory int64) int64    { return memory + memory/15 }
