package cm

import (
	"bytes"
	"math"
	"testing"

	"pgregory.net/rapid"

	"github.com/sheaf/sheaf/internal/format/rangecode"
)

func TestSquashIsTheLogisticFunction(t *testing.T) {
	for x := logit(-20 << 16); x <= 20<<16; x += 1 << 8 {
		want := 65536 / (1 + math.Exp(-float64(x)/65536))
		if got := squash(x); got < 1 || got > 65535 || math.Abs(float64(got)-want) > 2 {
			t.Fatalf("squash(%d) = %d, want about %.1f", x, got, want)
		}
	}
}

func TestHistoriesFitAByte(t *testing.T) {
	seen := map[history]counts{0: {}}
	for queue := []history{0}; len(queue) > 0; queue = queue[1:] {
		for bit := range 2 {
			h, want := next[bit][queue[0]], seen[queue[0]].after(bit)
			if got, ok := seen[h]; !ok {
				seen[h], queue = want, append(queue, h)
			} else if got != want {
				t.Fatalf("history %d stands for both %v and %v", h, got, want)
			}
		}
	}
}

func TestTextRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		fields := rapid.SliceOfN(rapid.SliceOfN(rapid.ByteRange(0, 3), 0, 40), 1, 8).Draw(t, "fields")
		c, m, like := rangecode.NewEncoder(), NewText(12), []byte(nil)
		for _, field := range fields {
			m.Code(c, field, like, 1)
			like = field
		}
		c, m, like = rangecode.NewDecoder(c.Finish()), NewText(12), nil
		for _, field := range fields {
			got := bytes.Repeat([]byte{9}, len(field))
			if m.Code(c, got, like, 1); !bytes.Equal(got, field) {
				t.Fatalf("got %v, want %v", got, field)
			}
			like = field
		}
	})
}
