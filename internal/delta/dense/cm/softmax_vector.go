//go:build amd64 || arm64

package cm

import (
	"runtime"

	"golang.org/x/sys/cpu"
)

// hasVectors says whether the assembly can run. Every arm64 processor has NEON.
var hasVectors = runtime.GOARCH == "arm64" || cpu.X86.HasAVX2

func (m *softmax) predict() {
	if hasVectors {
		predictVector(m)
	} else {
		m.predictPortable()
	}
}

func (m *softmax) learn(value uint32) {
	if hasVectors {
		learnVector(m, value, m.unit())
	} else {
		m.learnPortable(value)
	}
}

//go:noescape
func predictVector(m *softmax)

//go:noescape
func learnVector(m *softmax, value uint32, unit int16)

// prefetch asks for the cache line of p, and does not wait for it.
//
//go:noescape
func prefetch(p *uint32)
