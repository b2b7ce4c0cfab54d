package mirror

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"net/http"
	"regexp"
	"strconv"
	"time"
)

// A client that hears nothing gives up. containerd waits 30 seconds for a header,
// and by default five minutes for the next byte. containers/image has no limit.
// So while a blob is being rebuilt, the mirror sends the header after one pause
// and a byte after each further one.
const pause = 10 * time.Second

// trickleSize is how many of the upstream's bytes are fetched at a time for that.
const trickleSize = 64

// A delivery is one range of a blob on its way to a client. Its last byte goes
// out only when the whole blob has been verified, and all before it were the blob's.
type delivery struct {
	w io.Writer
	// begin sends the header, and flush all that has been written.
	begin, flush func()
	begun        bool
	// The range is from start to end, and the bytes before next have been sent.
	start, next, end int64
	// unverified is the hash of what has been sent.
	unverified maphash.Hash
	// spare are the upstream's bytes from next on.
	spare []byte
}

var oneRange = regexp.MustCompile(`^bytes=([0-9]{0,18})-([0-9]{0,18})$`)

// newResponse prepares the answer to a request for a blob. As HTTP allows, it
// answers a request for several ranges with the whole.
func newResponse(r *request, size int64) (*delivery, error) {
	d := &delivery{w: r.w, end: size, flush: func() { _ = http.NewResponseController(r.w).Flush() }}
	status := http.StatusOK
	if match := oneRange.FindStringSubmatch(r.Header.Get("Range")); match != nil && match[1]+match[2] != "" && size > 0 {
		first, _ := strconv.ParseInt(match[1], 10, 64)
		last, _ := strconv.ParseInt(match[2], 10, 64)
		if d.start = first; match[1] == "" {
			d.start = max(size-last, 0)
		} else if match[2] != "" {
			d.end = min(last+1, size)
		}
		if d.start >= d.end {
			return nil, &refusal{http.StatusRequestedRangeNotSatisfiable, "RANGE_INVALID", fmt.Sprintf("the blob has %d bytes", size)}
		}
		status = http.StatusPartialContent
	}
	d.next = d.start
	d.begin = func() {
		if status == http.StatusPartialContent {
			r.w.Header().Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", d.start, d.end-1, size))
		}
		r.w.Header().Set("Content-Length", strconv.FormatInt(d.end-d.start, 10))
		r.w.WriteHeader(status)
	}
	return d, nil
}

func (d *delivery) beginOnce() {
	if !d.begun {
		d.begun = true
		d.begin()
	}
}

// Write sends bytes that are not yet known to be right.
func (d *delivery) Write(p []byte) (int, error) {
	d.beginOnce()
	n, err := d.w.Write(p)
	_, _ = d.unverified.Write(p[:n])
	d.next, d.spare = d.next+int64(n), d.spare[min(n, len(d.spare)):]
	return n, err
}

// follow sends a fill: as it arrives if it is the upstream's, and else when it is
// whole. peek opens a part of the upstream's blob.
func (d *delivery) follow(ctx context.Context, f *fill, peek func(offset, length int64) (io.ReadCloser, error)) error {
	silence := time.NewTimer(pause)
	defer silence.Stop()
	for {
		state, changed := f.look()
		switch ahead := min(state.arrived, d.end-1) - d.next; {
		case state.err != nil:
			return state.err
		case state.whole:
			return d.finish(io.NewSectionReader(state.file, d.start, d.end-d.start))
		case ahead > 0:
			if _, err := io.Copy(d, io.NewSectionReader(state.file, d.next, ahead)); err != nil {
				return err
			}
			silence.Reset(pause)
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-silence.C:
			if err := d.trickle(peek); err != nil {
				return err
			}
			silence.Reset(pause)
		}
	}
}

// trickle shows the client that the mirror is at work. The byte is the upstream's,
// so the response can go on from there however the rebuilding ends.
func (d *delivery) trickle(peek func(offset, length int64) (io.ReadCloser, error)) error {
	if d.end == d.start {
		return nil // The header alone would complete the response.
	}
	defer d.flush()
	if !d.begun {
		d.beginOnce()
		return nil
	}
	if length := min(trickleSize, d.end-1-d.next); len(d.spare) == 0 && length > 0 {
		// Without a link, or ranges, there is nothing to send but nothing is lost.
		if part, err := peek(d.next, length); err == nil {
			d.spare, _ = io.ReadAll(part)
			_ = part.Close()
		}
	}
	_, err := d.Write(d.spare[:min(1, len(d.spare))])
	return err
}

// finish sends the rest. rest has the blob's bytes from start on, and fails before
// its end unless they are right.
func (d *delivery) finish(rest io.Reader) error {
	var right maphash.Hash
	right.SetSeed(d.unverified.Seed())
	if _, err := io.CopyN(&right, rest, d.next-d.start); err != nil {
		return err
	}
	if right.Sum64() != d.unverified.Sum64() {
		return errors.New("the bytes that were sent ahead are not the blob's")
	}
	if _, err := io.CopyN(d, rest, max(d.end-1-d.next, 0)); err != nil {
		return err
	}
	last := make([]byte, d.end-d.next)
	if _, err := io.ReadFull(rest, last); err != nil {
		return err
	}
	if _, err := io.Copy(io.Discard, rest); err != nil {
		return err
	}
	_, err := d.Write(last)
	return err
}
