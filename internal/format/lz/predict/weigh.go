package predict

import "github.com/sheaf/sheaf/internal/format/rangecode"

// facts is what both sides know about an option, packed into bit fields. A
// constant of this type is the mask of one field, and a union of masks is a
// feature: the facts that are looked at together.
type facts uint64

// of returns the facts in which field f holds v, which must fit.
func (f facts) of(v int) facts { return facts(v) * (f & -f) }

// features are those of one question. The last fastFeatures of them learn
// faster, since they stand for habits of the compressor that come and go.
type features [8]facts

const weightBits = 11

// Scales weigh options. Each feature selects a weight by the hash of its facts,
// and the sum is the option's score: the binary logarithm of its odds, with 11
// fractional bits. This is logistic regression, trained as the stream is coded.
type scales [8][1 << weightBits]int16

// A weighing remembers which weights made a score, so that they can learn.
type weighing [8]uint16

func (s *scales) weigh(f *features, known facts, at *weighing) int32 {
	const shift = 64 - weightBits
	i0, i1, i2, i3 := known&f[0]*golden>>shift, known&f[1]*golden>>shift, known&f[2]*golden>>shift, known&f[3]*golden>>shift
	at[0], at[1], at[2], at[3] = uint16(i0), uint16(i1), uint16(i2), uint16(i3)
	score := int32(s[0][i0]) + int32(s[1][i1]) + int32(s[2][i2]) + int32(s[3][i3])
	i4, i5, i6, i7 := known&f[4]*golden>>shift, known&f[5]*golden>>shift, known&f[6]*golden>>shift, known&f[7]*golden>>shift
	at[4], at[5], at[6], at[7] = uint16(i4), uint16(i5), uint16(i6), uint16(i7)
	return score + int32(s[4][i4]) + int32(s[5][i5]) + int32(s[6][i6]) + int32(s[7][i7])
}

// learningRate is in 256ths.
type learningRate struct{ slow, fast int32 }

// rateAfter starts high, since many payloads are small.
func rateAfter(rounds int) learningRate {
	return learningRate{int32(6 + 2560/(rounds+64)), int32(24 + 1536/(rounds+64))}
}

// learn corrects the weights of a score whose probability was too low by miss/65536.
func (s *scales) learn(at *weighing, miss int32, rate learningRate) {
	const mask = 1<<weightBits - 1
	slow, fast := int16((miss*rate.slow+1<<12)>>13), int16((miss*rate.fast+1<<12)>>13)
	s[0][at[0]&mask] += slow
	s[1][at[1]&mask] += slow
	s[2][at[2]&mask] += slow
	s[3][at[3]&mask] += slow
	s[4][at[4]&mask] += slow
	s[5][at[5]&mask] += slow
	s[6][at[6]&mask] += fast
	s[7][at[7]&mask] += fast
}

// Scores are told apart in steps of 1/32 bit, over a range of 16 bits.
const (
	scoreShift = 6
	scoreSteps = 512
)

// shares[i] is 65536·2^(-i/32), and chances[i] the probability of the score i-512.
var shares, chances = func() (shares [scoreSteps]uint16, chances [2 * scoreSteps]uint16) {
	const step = 4202935003 // 2^32 / 2^(1/32)
	share := uint64(1<<32 - 1)
	for i := range shares {
		shares[i], share = uint16(max(share>>16, 1)), share*step>>32
		p := uint16(min(1<<32/(rangecode.One+uint64(shares[i])), rangecode.One-1))
		chances[scoreSteps+i], chances[scoreSteps-1-i] = p, -p
	}
	return shares, chances
}()

// ask codes the answer to a question of yes or no.
func (w *follower) ask(q topic, known facts, yes bool) bool {
	var at weighing
	s := &w.learnt.scales[q]
	p := chances[min(max(s.weigh(&topics[q], known, &at)>>scoreShift, -scoreSteps), scoreSteps-1)+scoreSteps]
	yes = w.c.Code(uint32(p), yes)
	s.learn(&at, int32(flag(yes))<<16-int32(p), w.rate)
	return yes
}

// maxOptions is the most options on a ballot.
const maxOptions = 8

// A ballot holds the scores of the options that a step may be.
type ballot struct {
	n      int
	topics [maxOptions]topic
	scores [maxOptions]int32
	at     [maxOptions]weighing
}

func (w *follower) nominate(q topic, known facts) {
	b := &w.ballot
	i := b.n % maxOptions
	b.topics[i], b.scores[i] = q, w.learnt.scales[q].weigh(&topics[q], known, &b.at[i])
	b.n++
}

// elect codes which option of the ballot was taken, and empties it. The number
// of options stands for none of them, which has the score 0.
func (w *follower) elect(taken int) int {
	b := &w.ballot
	scores := b.scores[:b.n]
	b.n = 0
	var best int32
	for _, score := range scores {
		best = max(best, score)
	}
	total := uint32(shares[min(uint32(best)>>scoreShift, scoreSteps-1)])
	for i, score := range scores {
		scores[i] = int32(shares[min(uint32(best-score)>>scoreShift, scoreSteps-1)])
		total += uint32(scores[i])
	}
	got := 0
	for left := total; got < len(scores); got++ {
		share := uint32(scores[got])
		if w.c.Code(max(share<<16/left, 1), got == taken) {
			break
		}
		left -= share
	}
	unit := (1<<32 - 1) / total
	for i, share := range scores {
		w.learnt.scales[b.topics[i]].learn(&b.at[i], int32(flag(i == got))<<16-int32(uint32(share)*unit>>16), w.rate)
	}
	return got
}
