//go:build amd64 || arm64

package predict

// compareVector is comparePortable for a pos that has reach bytes after it and
// every distance before it.
func (n *comparison) compareVector(text []byte, pos int) { equalBytes(&text[pos], &n.dists, &n.masks) }

//go:noescape
func equalBytes(at *byte, dists *[6]int, masks *[6]uint32)
