package settings

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// Size is a number of bytes, in a setting or a flag. It is written as 500,
// 64MB (powers of 1000), or 64MiB or 64M (powers of 1024, as in curl and dd).
type Size int64

var sizePattern = regexp.MustCompile(`^([0-9]+(?:\.[0-9]+)?) ?(?:([kmgt])(ib|i|b)?|b)?$`)

// Set parses text. With String and Type, it makes *Size a flag.
func (s *Size) Set(text string) error {
	m := sizePattern.FindStringSubmatch(strings.ToLower(strings.TrimSpace(text)))
	if m == nil {
		return fmt.Errorf("%q is not a size: write it as 500, 64MB or 2GiB", text)
	}
	value, err := strconv.ParseFloat(m[1], 64)
	if m[2] != "" {
		base := 1024.0
		if m[3] == "b" {
			base = 1000
		}
		value *= math.Pow(base, float64(1+strings.Index("kmgt", m[2])))
	}
	if err != nil || value >= 1<<62 {
		return fmt.Errorf("the size %q is too large", text)
	}
	*s = Size(math.Round(value))
	return nil
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Size) UnmarshalText(text []byte) error { return s.Set(string(text)) }

func (s Size) String() string {
	for _, unit := range []struct {
		name  string
		bytes Size
	}{{"GiB", 1 << 30}, {"MiB", 1 << 20}, {"GB", 1e9}, {"MB", 1e6}, {"KiB", 1 << 10}} {
		if s != 0 && s%unit.bytes == 0 {
			return fmt.Sprintf("%d%s", int64(s/unit.bytes), unit.name)
		}
	}
	return strconv.FormatInt(int64(s), 10)
}

// Type names the value in help texts.
func (Size) Type() string { return "SIZE" }
