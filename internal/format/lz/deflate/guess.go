package deflate

import "github.com/sheaf/sheaf/internal/format/lz"

// style is how a block's header is derived from its symbols.
type style byte

const (
	// styleZlib is that of zlib, GNU gzip, Info-ZIP and their descendants.
	styleZlib style = iota
	// styleSorted is that of encoders which sort by count, such as Go's. Its
	// runs of code lengths carry on from the literals into the distances.
	styleSorted
	// styleVerbatim frames the header's bits as they are.
	styleVerbatim
)

// guess fills lengths with the style's code for a histogram.
func (s style) guess(lengths, histogram []int, depth int) {
	if s == styleSorted {
		lz.CodeLengths(lengths, histogram, depth, false)
		return
	}
	order, parent := heapTree(histogram)
	// Going down from the root, clamp each node and count those that were too deep.
	depths, perLength, tooDeep := make([]int, len(parent)), make([]int, depth+1), 0
	for i := len(order) - 1; i >= 0; i-- {
		node := order[i]
		if depths[node] = depths[parent[node]] + 1; depths[node] > depth {
			depths[node] = depth
			tooDeep++
		}
		if node < len(histogram) {
			perLength[depths[node]]++
		}
	}
	// Two at a time, they move beside the deepest leaf that has room below it.
	for ; tooDeep > 0; tooDeep -= 2 {
		n := depth - 1
		for n > 1 && perLength[n] == 0 {
			n--
		}
		perLength[n]--
		perLength[n+1] += 2
		perLength[depth]--
	}
	clear(lengths)
	for _, node := range order {
		if node >= len(histogram) {
			continue
		}
		for depth > 1 && perLength[depth] <= 0 {
			depth--
		}
		lengths[node] = depth
		perLength[depth]--
	}
}

// heapTree builds a Huffman tree with a binary heap, which decides the ties.
// Leaves are numbered by symbol and inner nodes follow. It returns the nodes
// other than the root in the order in which they were joined, and their parents.
func heapTree(histogram []int) (order, parent []int) {
	// A key is a count above a height, so the flatter of two equal trees is less.
	const heightBits = 9
	type entry struct{ key, node int }
	heap := make([]entry, 0, len(histogram))
	for s, n := range histogram {
		if n > 0 {
			heap = append(heap, entry{n << heightBits, s})
		}
	}
	for len(heap) < 2 {
		filler := 0
		if len(heap) == 1 && heap[0].node < 2 {
			filler = heap[0].node + 1
		}
		heap = append(heap, entry{1 << heightBits, filler})
	}
	sink := func(i int, e entry) {
		for child := 2*i + 1; child < len(heap); i, child = child, 2*child+1 {
			if child+1 < len(heap) && heap[child+1].key <= heap[child].key {
				child++
			}
			if e.key <= heap[child].key {
				break
			}
			heap[i] = heap[child]
		}
		heap[i] = e
	}
	for i := len(heap)/2 - 1; i >= 0; i-- {
		sink(i, heap[i])
	}
	order, parent = make([]int, 0, 2*len(heap)), make([]int, len(histogram)+len(heap))
	for node := len(histogram); len(heap) > 1; node++ {
		a, last := heap[0], heap[len(heap)-1]
		heap = heap[:len(heap)-1]
		sink(0, last)
		b := heap[0]
		order, parent[a.node], parent[b.node] = append(order, a.node, b.node), node, node
		height := max(a.key%(1<<heightBits), b.key%(1<<heightBits)) + 1
		sink(0, entry{(a.key>>heightBits+b.key>>heightBits)<<heightBits + height, node})
	}
	return order, parent
}
