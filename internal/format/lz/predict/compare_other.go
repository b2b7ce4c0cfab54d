//go:build !amd64 && !arm64

package predict

func (n *comparison) compareVector(text []byte, pos int) { n.comparePortable(text, pos) }
