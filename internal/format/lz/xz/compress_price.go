package xz

import (
	"math"
	"math/bits"
)

// Prices are in sixteenths of a bit.
var bitPrices = func() (t [128]uint32) {
	for i := range t {
		t[i] = uint32(math.Round(-16 * math.Log2((float64(i)+0.5)/128)))
	}
	return t
}()

func (p prob) price(bit uint32) uint32 { return bitPrices[(uint32(p)^-bit)>>4&127] }

func (t *bitTree) price(n, v uint32) (sum uint32) {
	for v |= 1 << n; v > 1; v >>= 1 {
		sum += t[uint8(v>>1)].price(v & 1)
	}
	return sum
}

// nearDistances are priced one by one; the rest by slot and alignment.
const nearDistances = 128

// pricer says what symbols would cost under a model. The tables lag the model a
// little, since making them takes longer than coding a match.
type pricer struct {
	model
	sincePriced        int
	matchLens, repLens [4][niceLen + 1]uint32 // by position state
	slotPrices         [4][64]uint32
	nearPrices         [4][nearDistances]uint32
	alignPrices        [1 << alignBits]uint32
}

func (p *pricer) refreshPrices() {
	p.sincePriced = 0
	p.matchLen.priceAll(&p.matchLens)
	p.repLen.priceAll(&p.repLens)
	for v := range uint32(len(p.alignPrices)) {
		p.alignPrices[v] = p.align.price(alignBits, bits.Reverse32(v)>>(32-alignBits))
	}
	for class := range p.slotPrices {
		for slot := range uint32(2 * bits.Len(window)) {
			p.slotPrices[class][slot] = p.slot[class].price(6, slot)
			if slot >= modelledSlot {
				p.slotPrices[class][slot] += 16 * (slot>>1 - 1 - alignBits)
			}
		}
	}
	for d := range uint32(nearDistances) {
		slot, footer := d, uint32(0)
		if d >= 4 {
			n := uint32(bits.Len32(d)) - 2
			slot = 2*n + 2 + d>>n&1
			footer = p.footer[slot].price(n, bits.Reverse32(d)>>(32-n))
		}
		for class := range p.nearPrices {
			p.nearPrices[class][d] = p.slotPrices[class][slot] + footer
		}
	}
}

func (l *lengthModel) priceAll(table *[4][niceLen + 1]uint32) {
	mid, high := l.choice.price(1)+l.choice2.price(0), l.choice.price(1)+l.choice2.price(1)
	for v := uint32(16); v <= niceLen-minMatch; v++ {
		table[0][v+minMatch] = high + l.high.price(8, v-16)
	}
	for posState := range table {
		table[posState] = table[0]
		for v := range uint32(8) {
			table[posState][v+minMatch] = l.choice.price(0) + l.low[posState].price(3, v)
			table[posState][v+minMatch+8] = mid + l.mid[posState].price(3, v)
		}
	}
}

// distancePrice is the cost of a distance after a match of the given length.
func (p *pricer) distancePrice(dist, length uint32) uint32 {
	class := min(length-minMatch, 3) & 3
	if dist--; dist < nearDistances {
		return p.nearPrices[class][dist]
	}
	n := uint32(bits.Len32(dist)) - 2
	return p.slotPrices[class][(2*n+2+dist>>n&1)&63] + p.alignPrices[dist&15]
}

// literalPrice is the cost of text[pos] as a literal, where dist is the last distance.
func (p *pricer) literalPrice(text []byte, pos int, state, dist uint32) uint32 {
	var prev byte
	if pos > 0 {
		prev = text[pos-1]
	}
	trees := p.literalTrees(uint32(pos), prev)
	sum, v := p.isMatch[state][pos&3].price(0), uint32(text[pos])
	if state < literalState {
		return sum + trees[0].price(8, v)
	}
	expected, agree := uint32(text[pos-int(dist)]), uint32(3)
	for v |= 256; v < 1<<16; v, expected = v<<1, expected<<1 {
		guess, bit := expected>>7&1, v>>7&1
		sum += trees[(1+guess)&agree][uint8(v>>8)].price(bit)
		agree &= (guess ^ bit) - 1
	}
	return sum
}

// repeatPrice is the cost of choosing a recent distance, without the length.
func (p *pricer) repeatPrice(pos int, state uint32, slot int) uint32 {
	sum := p.isMatch[state][pos&3].price(1) + p.isRep[state].price(1)
	switch slot {
	case 0:
		return sum + p.isRep0[state].price(0) + p.isLongRep0[state][pos&3].price(1)
	case 1:
		return sum + p.isRep0[state].price(1) + p.isRep1[state].price(0)
	}
	return sum + p.isRep0[state].price(1) + p.isRep1[state].price(1) + p.isRep2[state].price(uint32(slot-2))
}

// byteRepeatPrice is the cost of one byte from the last distance.
func (p *pricer) byteRepeatPrice(pos int, state uint32) uint32 {
	return p.repeatPrice(pos, state, 0) - p.isLongRep0[state][pos&3].price(1) + p.isLongRep0[state][pos&3].price(0)
}
