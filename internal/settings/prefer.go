package settings

import "fmt"

// A Preference is what a pull saves when it chooses a route.
type Preference struct{ word string }

// The preferences. The zero value is none, and means bytes.
var (
	PreferBytes = Preference{"bytes"}
	PreferTime  = Preference{"time"}
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *Preference) UnmarshalText(text []byte) error {
	given := Preference{string(text)}
	if given != PreferBytes && given != PreferTime {
		return fmt.Errorf("%q is not one of bytes, time", text)
	}
	*p = given
	return nil
}
