package predict

import (
	"bytes"

	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// A match that is no candidate is sent as its length, the page of distances
// that it lies in, and its rank among the matches of that length in the page.
const pageBits = 12

type strangerModel struct {
	length [16]rangecode.Number
	page   [4]rangecode.Number
	rank   [2]rangecode.Number
}

func (k *coder) codeStranger(want choice, best int) (choice, error) {
	m, text, pos := &k.strangers[k.profile.family], k.finder.text, k.pos
	length := k.c.Number(&m.length[scale(best)], uint64(want.length))
	page := k.c.Number(&m.page[min(log2(int(length&lz.MaxLen))/2, 3)], uint64(want.dist-1)>>pageBits)
	if length == 0 || length > uint64(len(text)-pos) || pos == 0 || page > uint64(pos-1)>>pageBits {
		return choice{}, lz.Invalid("impossible match at byte %d", pos)
	}
	needle, nearest := text[pos:pos+min(int(length), 32)], int(page)<<pageBits+1
	var found [1 << pageBits]uint16
	n, rank, from := 0, -1, max(pos-nearest-1<<pageBits+1, 0)
	for hay, at := text[from:pos-nearest+len(needle)], 0; ; at++ {
		i := bytes.Index(hay[at:], needle)
		if i < 0 {
			break
		}
		if at += i; pos-from-at == want.dist {
			rank = n
		}
		found[n] = uint16(at)
		n++
	}
	back := uint64(n - 1 - rank)
	if n > 1 {
		back = k.c.Number(&m.rank[flag(n > 4)], back)
	} else if k.c.Decoding() {
		back = 0
	}
	if back >= uint64(n) {
		return choice{}, lz.Invalid("impossible match at byte %d", pos)
	}
	return choice{dist: pos - from - int(found[n-1-int(back)]), length: int(length)}, nil
}
