package erofs

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/testkit"
)

// generator makes trees whose sizes crowd the edges of slots and blocks.
type generator struct {
	*rand.Rand
	backed bool // whether large files have a Backing in place of content
	leaves []*Inode
}

func generate(seed uint64, backed bool) *Inode {
	g := generator{Rand: rand.New(rand.NewPCG(seed, 0)), backed: backed}
	return g.dir(0)
}

func pick[T any](g *generator, choices ...T) T { return choices[g.IntN(len(choices))] }

// near returns a positive number close to one of edges.
func (g *generator) near(edges ...int) int { return max(1, pick(g, edges...)-g.IntN(100)+2) }

func (g *generator) inode(fileType uint32) *Inode {
	n := &Inode{
		Mode:  fileType | g.Uint32N(0o10000),
		UID:   pick[uint32](g, 0, 0, 0, 1000, 65535, 65536, 1<<31),
		GID:   pick[uint32](g, 0, 0, 0, 5, 1<<21),
		Mtime: time.Unix(pick[int64](g, 7, 7, 7, 1700000000, 1<<33), pick[int64](g, 0, 0, 0, 999999999)),
	}
	names := []string{"security.selinux", "trusted.a", "trusted.overlay.opaque", "trusted.overlay.overlay.x", "trusted.overlay.redirect"}
	if fileType == typeRegular || fileType == typeDir { // Linux shows user xattrs nowhere else
		names = append(names, "user.a", "user.overlay.opaque", "user."+strings.Repeat("long", 10))
	}
	if g.backed {
		names = append(names, accessACL, "odd.namespace")
	}
	for range pick(g, 0, 0, 1, 3) {
		x := Xattr{pick(g, names...), pick(g, "", "y", "z", "a\x00\xff", strings.Repeat("v", g.near(100, 2048, 5000)))}
		if !slices.ContainsFunc(n.Xattrs, func(have Xattr) bool { return have.Name == x.Name }) {
			n.Xattrs = append(n.Xattrs, x)
		}
	}
	if g.IntN(30) == 0 {
		for i := range maxShared + 5 {
			n.Xattrs = append(n.Xattrs, Xattr{fmt.Sprint("trusted.many", i), "v"})
		}
	}
	return n
}

func (g *generator) dir(depth int) *Inode {
	n := g.inode(typeDir)
	n.Children = map[string]*Inode{}
	count := pick(g, 0, 2, 8, 20)
	if depth == 0 {
		count = pick(g, 5, 60)
	}
	for range count {
		name := pick(g, "-", "!", "a", "\xff", "b c", "0", strings.Repeat("n", 150+g.IntN(100))) + fmt.Sprint(g.IntN(100))
		if depth < 2 && g.IntN(8) == 0 {
			n.Children[name] = g.dir(depth + 1)
		} else {
			n.Children[name] = g.leaf()
		}
	}
	return n
}

func (g *generator) leaf() *Inode {
	if len(g.leaves) > 0 && g.IntN(8) == 0 {
		return pick(g, g.leaves...)
	}
	n := g.inode(pick[uint32](g, typeRegular, typeRegular, typeRegular, typeRegular, typeSymlink, typeChar, typeBlock, typeFIFO, typeSocket))
	switch n.fileType() {
	case typeSymlink:
		n.Target = strings.Repeat("t", min(g.near(100, 2048, 4000, 4096), maxTarget))
	case typeChar, typeBlock:
		n.Major, n.Minor = pick[uint32](g, 0, 0, 8, maxMajor), pick[uint32](g, 0, 0, 300, maxMinor)
	case typeRegular:
		g.content(n)
	}
	g.leaves = append(g.leaves, n)
	return n
}

func (g *generator) content(n *Inode) {
	switch {
	case g.IntN(10) == 0:
		return
	case !g.backed:
		n.Size = int64(pick(g, g.near(100, 2048, 4096, 8192, 40960), BlockSize, g.IntN(20000)))
	case g.IntN(2) == 0:
		n.Size = int64(min(g.near(64, 2048, 4096), BlockSize))
	default:
		n.Size = pick[int64](g, 1, 65, 4096, 4097, 1<<32-1, 1<<32, 1<<43, 1<<43+1, maxFileSize-g.Int64N(1<<47), g.Int64N(1<<20)+1)
		sum := sha256.Sum256(fmt.Append(nil, n.Size))
		digest, _ := fsverity.FromBytes(sum[:])
		n.Backing = &Backing{pick(g, digest.ObjectName(), digest.ObjectName(), ""), pick(g, digest, digest, fsverity.Digest{})}
		return
	}
	n.Open = opener(testkit.Noise(g.Uint64(), int(n.Size)))
}
