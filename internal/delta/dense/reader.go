package dense

import (
	"context"
	"io"
)

// A reader gives a layer's frames in order, and keeps the next ones under way.
type reader struct {
	ctx     context.Context
	decoder *decoder
	frames  []frameInfo
	next    frameID // the first that is not wanted yet
	ahead   []*spool
	offset  int64 // in the first of them
}

func (r *reader) Read(p []byte) (int, error) {
	for len(r.ahead) <= 2*r.decoder.Jobs && r.next.index < len(r.frames) {
		r.ahead = append(r.ahead, r.decoder.want(r.next))
		r.next.index++
	}
	if len(r.ahead) == 0 {
		return 0, io.EOF
	}
	s := r.ahead[0]
	if err := s.wait(r.ctx); err != nil {
		return 0, err
	}
	left := r.frames[s.id.index].Size - r.offset
	n, err := s.file.ReadAt(p[:min(int64(len(p)), left)], r.offset)
	if r.offset += int64(n); int64(n) == left {
		r.decoder.release(s)
		r.ahead, r.offset = r.ahead[1:], 0
	}
	return n, err
}

func (r *reader) Close() error {
	for _, s := range r.ahead {
		r.decoder.release(s)
	}
	r.ahead, r.frames = nil, nil
	return nil
}
