package guest

import "strings"

// Cmdline is the kernel's arguments by name. One without "=" has the value "".
type Cmdline map[string]string

// ParseCmdline splits a command line as the kernel does: double quotes hold
// spaces, the last of a name wins, and what follows "--" belongs to init.
func ParseCmdline(line string) Cmdline {
	quoted := false
	words := func(yield func(string) bool) {
		start := 0
		for i := 0; i <= len(line); i++ {
			switch {
			case i == len(line) || !quoted && strings.IndexByte(" \t\n\v\f\r", line[i]) >= 0:
				if i > start && !yield(line[start:i]) {
					return
				}
				start = i + 1
			case line[i] == '"':
				quoted = !quoted
			}
		}
	}
	args := Cmdline{}
	for word := range words {
		if word == "--" {
			break
		}
		name, value, _ := strings.Cut(unquote(word), "=")
		args[name] = unquote(value)
	}
	return args
}

func unquote(s string) string {
	if inner, ok := strings.CutPrefix(s, `"`); ok {
		return strings.TrimSuffix(inner, `"`)
	}
	return s
}

// Has reports whether the argument is there, with or without a value.
func (c Cmdline) Has(name string) bool {
	_, ok := c[name]
	return ok
}

// Inits lists the programs that may be the image's init, the preferred first.
func (c Cmdline) Inits() []string {
	if path := c["init"]; path != "" {
		return []string{path}
	}
	return []string{"/sbin/init", "/etc/init", "/bin/init", "/usr/lib/systemd/systemd", "/lib/systemd/systemd"}
}
