package predict

import (
	"bytes"

	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// A stranger is a match that neither side would have guessed. It is sent as its
// length and the high bits of its distance, which select a page of earlier text.
// The receiver knows its bytes, so it searches that page for them, and is told
// only which occurrence is meant.
const (
	pageBits  = 12
	maxNeedle = 32
	// In a page with more occurrences, the distance is spelt out.
	maxOccurrences = 16
)

type strangerModel struct {
	sameLength [2]rangecode.Prob
	length     [16]rangecode.Number
	page       [4]rangecode.Number
	rank       [maxOccurrences + 1][maxOccurrences]rangecode.Prob
}

// codeStranger returns length 0 if the data describes no match. best is the
// length of the best candidate.
func (w *walk) codeStranger(want choice, best int) choice {
	m, pos := &w.model.stranger, w.pos
	sameLength := w.hint.kind >= oldStart && w.c.Bit(&m.sameLength[w.hint.kind-oldStart], want.length == w.hint.length)
	length := uint64(w.hint.length)
	if !sameLength {
		length = w.c.Number(&m.length[scale(best)], uint64(want.length))
	}
	if length == 0 || length > uint64(len(w.text)-pos) || pos == 0 {
		return choice{}
	}
	page := w.c.Number(&m.page[min(width(int(length))/2, 3)], uint64(want.dist-1)>>pageBits)
	if page > uint64(pos-1)>>pageBits {
		return choice{}
	}
	got, nearest := choice{length: int(length)}, int(page)<<pageBits+1
	needle := w.text[pos : pos+min(got.length, maxNeedle)]
	dists, rank, rare := make([]int, 0, maxOccurrences+1), 0, w.rarest(needle)
	for at, last := max(pos-nearest-1<<pageBits+1, 0), pos-nearest; len(dists) < cap(dists); at++ {
		i := bytes.IndexByte(w.text[at+rare:last+rare+1], needle[rare])
		if i < 0 {
			break
		}
		if at += i; w.text[at] != needle[0] || !bytes.HasPrefix(w.text[at:], needle) {
			continue
		}
		if pos-at == want.dist {
			rank = len(dists)
		}
		dists = append(dists, pos-at)
	}
	switch n := len(dists); {
	case n > maxOccurrences:
		got.dist = nearest + int(w.c.Raw(pageBits, uint64(want.dist-nearest)))
	case n > 0:
		if rank = w.c.Tree(m.rank[n][:1<<width(n-1)], rank); rank < n {
			got.dist = dists[rank]
		}
	}
	if got.dist == 0 || got.dist > pos {
		return choice{}
	}
	return got
}

// rarest returns the index of the byte of needle that is quickest to search for,
// going by a sample of the text.
func (w *walk) rarest(needle []byte) int {
	if w.frequency == nil {
		w.frequency = new([256]uint16)
		for i := 0; i < len(w.text); i += len(w.text)>>12 | 61 {
			w.frequency[w.text[i]]++
		}
	}
	rare := 0
	for i, b := range needle {
		if w.frequency[b] < w.frequency[needle[rare]] {
			rare = i
		}
	}
	return rare
}
