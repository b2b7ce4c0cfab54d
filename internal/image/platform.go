package image

import (
	"fmt"
	"runtime"
	"slices"
	"strings"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"
)

// Platform is an operating system and processor. The zero value stands for
// this machine, and also accepts an image that has no alternatives.
type Platform struct{ OS, Architecture, Variant string }

// ParsePlatform reads OS/ARCH[/VARIANT]. Empty text gives the zero value.
func ParsePlatform(s string) (Platform, error) {
	if s == "" {
		return Platform{}, nil
	}
	parts := strings.Split(strings.ToLower(s), "/")
	if len(parts) < 2 || len(parts) > 3 || slices.Contains(parts, "") {
		return Platform{}, fmt.Errorf("%q is not a platform: write OS/ARCH, as in linux/arm64", s)
	}
	parts = append(parts, "")
	return PlatformOf(v1.Platform{OS: parts[0], Architecture: parts[1], Variant: parts[2]}), nil
}

var architectureAliases = map[string]string{"x86_64": "amd64", "aarch64": "arm64", "i386": "386"}

// PlatformOf converts an OCI platform, with Go's names for processors.
func PlatformOf(p v1.Platform) Platform {
	if name, ok := architectureAliases[p.Architecture]; ok {
		p.Architecture = name
	}
	return Platform{p.OS, p.Architecture, p.Variant}
}

func (p Platform) String() string {
	return strings.TrimRight(p.OS+"/"+p.Architecture+"/"+p.Variant, "/")
}

func (p Platform) orHost() Platform {
	if p == (Platform{}) {
		return Platform{OS: "linux", Architecture: runtime.GOARCH}
	}
	return p
}

// baselines are the variants that an empty one stands for.
var baselines = map[string]string{"amd64": "v1", "arm64": "v8", "arm": "v7"}

// fit says how well an image for other suits p: 0 not at all, and more is better.
func (p Platform) fit(other Platform) int {
	if p.OS != other.OS || p.Architecture != other.Architecture {
		return 0
	}
	variant := func(q Platform) string {
		if q.Variant == "" {
			return baselines[q.Architecture]
		}
		return q.Variant
	}
	switch want, got := variant(p), variant(other); {
	case got == want:
		return 256
	case len(got) == 2 && got < want: // an older processor's code runs too
		return int(got[1])
	}
	return 0
}
