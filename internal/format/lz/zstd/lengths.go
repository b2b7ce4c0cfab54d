package zstd

import (
	"math/bits"
	"slices"
)

func histogramOf(p []byte) (h [256]int) {
	for _, c := range p {
		h[c]++
	}
	return h
}

// guessWeights builds a Huffman code of at most depth bits with the tie-breaks
// of libzstd. The result need not be valid.
func guessWeights(histogram *[256]int, depth int) (weights [256]int) {
	// Each key is a count above an inverted symbol, the least likely first.
	keys := make([]int, 0, len(histogram))
	for s, n := range histogram {
		if n > 0 {
			keys = append(keys, n<<8|(255-s))
		}
	}
	if len(keys) < 2 || len(keys) > 1<<depth {
		return weights
	}
	slices.Sort(keys)
	counts := make([]int, len(keys))
	for i, k := range keys {
		counts[i] = k >> 8
	}
	lengths := treeDepths(counts)
	limitDepths(lengths, counts, depth)
	for i, k := range keys {
		weights[255-k&255] = depth + 1 - lengths[i]
	}
	return weights
}

// treeDepths gives the depths of the leaves of a Huffman tree over rising
// counts. Of a leaf and an inner node of equal count it joins the node first.
func treeDepths(counts []int) []int {
	n := len(counts)
	sums, parent := append(make([]int, 0, 2*n), counts...), make([]int, 2*n-1)
	for leaf, inner := 0, n; len(sums) < len(parent); {
		sum := 0
		for range 2 {
			next := &inner
			if leaf < n && (inner == len(sums) || sums[leaf] < sums[inner]) {
				next = &leaf
			}
			sum, parent[*next] = sum+sums[*next], len(sums)
			*next++
		}
		sums = append(sums, sum)
	}
	// Parents come after their children, so depths can replace them from the end.
	for i := len(parent) - 2; i >= 0; i-- {
		parent[i] = parent[parent[i]] + 1
	}
	return parent[:n]
}

// limitDepths cuts falling lengths to depth, and pays for that by lengthening
// the codes where it costs least. The debt is in codes of depth bits.
func limitDepths(lengths, counts []int, depth int) {
	debt := -1 << depth
	for i := range lengths {
		lengths[i] = min(lengths[i], depth)
		debt += 1 << (depth - lengths[i])
	}
	// Lengthening the code at payer(k) pays 2^(k-1).
	payer := func(k int) int { return slices.Index(lengths, depth-k) }
	for debt > 0 {
		k := bits.Len(uint(debt))
		for ; k > 1; k-- {
			if one, two := payer(k), payer(k-1); one >= 0 && (two < 0 || counts[one] <= 2*counts[two]) {
				break
			}
		}
		for payer(k) < 0 {
			k++
		}
		lengths[payer(k)]++
		debt -= 1 << (k - 1)
	}
	for i := len(lengths) - 1; i >= 0 && debt < 0; i-- {
		if lengths[i] == depth {
			lengths[i]--
			debt++
		}
	}
}
