package tardiff

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/delta/match"
)

// The format cannot tell which old file was wrong when a layer comes out wrong.
// So a payload of ours ends in a zstd skippable frame, which other decoders
// pass over, with the start of each source's SHA-256 in the order of first use.
// It serves the error message only: the diff_id decides what is accepted.
//
//	skippableMagic, uint32 length, checks, uint32 count, checksMagic
const (
	skippableMagic = "\x5d\x2a\x4d\x18"
	checksMagic    = "shf1"
	checkLen       = 2
	footerLen      = 4 + len(checksMagic)
	maxChecks      = 1 << 22
)

// sourceChecks returns the frame for a payload that opens these sources.
func sourceChecks(opened []*source) []byte {
	var checks []byte
	seen := map[*source]bool{}
	for _, s := range opened {
		if !seen[s] {
			seen[s], checks = true, append(checks, s.sum[:checkLen]...)
		}
	}
	if len(seen) == 0 || len(seen) > maxChecks {
		return nil
	}
	frame := binary.LittleEndian.AppendUint32([]byte(skippableMagic), uint32(len(checks)+footerLen))
	frame = binary.LittleEndian.AppendUint32(append(frame, checks...), uint32(len(seen)))
	return append(frame, checksMagic...)
}

// readChecks returns a payload's checks, or nil if it has none.
func readChecks(payload *io.SectionReader) []byte {
	var footer [footerLen]byte
	end := payload.Size() - int64(footerLen)
	if end < 0 || match.ReadFull(payload, footer[:], end) != nil || string(footer[4:]) != checksMagic {
		return nil
	}
	count := int64(binary.LittleEndian.Uint32(footer[:]))
	if count > maxChecks || count*checkLen > end {
		return nil
	}
	checks := make([]byte, count*checkLen)
	if match.ReadFull(payload, checks, end-count*checkLen) != nil {
		return nil
	}
	return checks
}

// Blame implements [codec.Blamer].
func (d decoder) Blame(ctx context.Context, diffID digest.Digest) error {
	payload, err := d.job.Payloads(ctx, diffID)
	if err != nil {
		return nil
	}
	ops, err := newOpReader(ctx, fromStart(payload))
	if err != nil {
		return nil
	}
	defer ops.close()
	seen := map[string]bool{}
	for checks := readChecks(payload); len(checks) > 0; {
		o, err := ops.next()
		if err != nil {
			return nil
		}
		if o.code != opOpen || seen[o.path] {
			continue
		}
		seen[o.path] = true
		if err := d.check(ctx, o.path, checks[:checkLen]); err != nil {
			return err
		}
		checks = checks[checkLen:]
	}
	return nil
}

func (d decoder) check(ctx context.Context, path string, want []byte) error {
	f, err := d.job.Files.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	sum, _, err := survey(ctx, f, 0, f.Size())
	if err != nil {
		return fmt.Errorf("read old file %q: %w", path, err)
	}
	if !bytes.HasPrefix(sum[:], want) {
		return fmt.Errorf("old file %q is damaged or from another image", path)
	}
	return nil
}
