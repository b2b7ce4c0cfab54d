package lz

// Entropy tables are framed as corrections to a table guessed from the block's
// histogram. The guesses follow the common encoders; others only cost bytes.

// Differences counts the entries in which two tables of one length differ.
func Differences(guess, actual []int) int {
	n := 0
	for i, v := range actual {
		if v != guess[i] {
			n++
		}
	}
	return n
}

// FrameCorrections records how actual differs from guess: the number of
// differences, then for each the entries skipped and the zigzag of the change.
func (b *Builder) FrameCorrections(guess, actual []int) {
	b.FrameInt(Differences(guess, actual))
	next := 0
	for i, v := range actual {
		if d := v - guess[i]; d != 0 {
			b.FrameInt(i - next)
			b.FrameInt(max(2*d, -2*d-1))
			next = i + 1
		}
	}
}

// Correct applies what [Builder.FrameCorrections] wrote to guess. The caller
// must still check that the result is a valid table.
func (r *Reader) Correct(guess []int) {
	for n := r.Int(len(guess)); n > 0; n-- {
		skip, d := r.Int(len(guess)-1), r.Int(1<<16)
		if r.Err != nil {
			return
		}
		guess[skip] += d>>1 ^ -(d & 1)
		guess = guess[skip+1:]
	}
}
