package lz

import (
	"math/bits"
	"slices"
)

// CodeLengths fills lengths with a Huffman code of at most depth bits for a
// histogram of at most 512 symbols. Of equally likely symbols, the high ones
// get the longer codes if highLonger is set, as with libzstd, and otherwise the
// low ones. A lone symbol gets one bit, and none gets a code if they cannot all.
func CodeLengths(lengths, histogram []int, depth int, highLonger bool) {
	const symbolBits, symbolMask = 9, 1<<9 - 1
	flip := 0
	if highLonger {
		flip = symbolMask
	}
	keys := make([]int, 0, len(histogram))
	for s, n := range histogram {
		if n > 0 {
			keys = append(keys, n<<symbolBits|(s^flip))
		}
	}
	if clear(lengths); len(keys) == 0 || len(keys) > 1<<depth {
		return
	}
	slices.Sort(keys)
	counts := make([]int, len(keys))
	for i, k := range keys {
		counts[i] = k >> symbolBits
	}
	depths := treeDepths(counts)
	limitDepths(depths, counts, depth)
	for i, k := range keys {
		lengths[k&symbolMask^flip] = max(depths[i], 1)
	}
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
