package guest

import "github.com/sheaf/sheaf/internal/format/bls"

// Cmdline is the kernel's arguments by name. One without "=" has the value "".
type Cmdline map[string]string

// ParseCmdline reads a command line as the kernel does: the last of a name
// wins, an unclosed quote runs to the end, and what follows "--" is init's.
func ParseCmdline(line bls.Cmdline) Cmdline {
	args, err := line.Args()
	if err != nil {
		args, _ = (line + `"`).Args()
	}
	byName := Cmdline{}
	for _, arg := range args {
		if arg == "--" {
			break
		}
		name, value := arg.Split()
		byName[name] = value
	}
	return byName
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
