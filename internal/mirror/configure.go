package mirror

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"go.podman.io/image/v5/pkg/sysregistriesv2"
	"go.podman.io/image/v5/types"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image/registry"
)

// The files that point a machine's clients at a mirror, below its root.
const (
	registriesConf = "etc/containers/registries.conf"
	dropIn         = registriesConf + ".d/50-sheaf-mirror.conf"
	signaturesFile = "etc/containers/registries.d/sheaf-mirror.yaml"
	hostsFiles     = "etc/containerd/certs.d/*/hosts.toml"
	// unitFile gives sheaf-serve.service its arguments.
	unitFile = "etc/sheaf/serve.env"
)

// marker starts each of those files. No other file is replaced or removed.
const marker = "# Written by `sheaf serve configure`; `sheaf serve unconfigure` removes it.\n"

// ClientConfig says which mirror a machine's clients use, and for what.
type ClientConfig struct {
	// Root is the machine's root directory.
	Root      string
	Upstreams []Upstream
	// Mirror is http:// or https:// and an address.
	Mirror *url.URL
	// Containerd configures containerd, and not the tools that share podman's files.
	Containerd bool
	// UnitArguments, unless nil, are those of this machine's own mirror.
	UnitArguments []string
}

// ParseURL reads a mirror's address, which without a scheme is plain HTTP.
func ParseURL(text string) (*url.URL, error) {
	if !strings.Contains(text, "://") {
		text = "http://" + text
	}
	u, err := url.Parse(strings.TrimSuffix(text, "/"))
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.String() != u.Scheme+"://"+u.Host || !registry.IsQualified(u.Host+"/") {
		return nil, errors.New("write it as https://HOST[:PORT] or http://HOST[:PORT], where HOST has a dot or a port")
	}
	return u, nil
}

// Configured lists the files that were changed.
type Configured struct {
	Written []string `json:"written"`
	Removed []string `json:"removed"`
}

// Configure makes the machine's clients ask the mirror first. They still turn to
// the registry if it does not answer. It replaces what an earlier call wrote for
// the same kind of client.
func Configure(c ClientConfig) (Configured, error) {
	result := Configured{Written: []string{}, Removed: []string{}}
	files, err := c.forPodman()
	if c.Containerd {
		files, err = c.forContainerd(), nil
	}
	if err != nil {
		return result, err
	}
	if c.UnitArguments != nil {
		if i := slices.IndexFunc(c.UnitArguments, func(arg string) bool { return strings.ContainsAny(arg, " \t\n\"'\\$") }); i >= 0 {
			return result, fmt.Errorf("%q cannot be passed to the unit, since it has a space, a quote, a backslash or a dollar", c.UnitArguments[i])
		}
		files[unitFile] = fmt.Sprintf("SHEAF_SERVE_ARGUMENTS=\"%s\"\n", strings.Join(c.UnitArguments, " "))
	}
	for _, name := range slices.Sorted(maps.Keys(files)) {
		if path := filepath.Join(c.Root, name); disk.Exists(path) && !isOurs(path) {
			return result, fmt.Errorf("%s exists, and sheaf did not write it; add this to it yourself: %s", path, files[name])
		}
	}
	// Backwards, the file that turns clients to the mirror comes after those that it needs.
	for _, name := range slices.Backward(slices.Sorted(maps.Keys(files))) {
		path := filepath.Join(c.Root, name)
		if err := disk.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return result, err
		}
		if err := disk.WriteFile(path, []byte(marker+files[name]), 0o644); err != nil {
			return result, err
		}
		result.Written = slices.Insert(result.Written, 0, path)
	}
	if c.Containerd {
		result.Removed, err = removeOurs(c.Root, result.Written, hostsFiles)
	}
	return result, err
}

// Unconfigure removes all that Configure has written below root.
func Unconfigure(root string) (Configured, error) {
	removed, err := removeOurs(root, nil, dropIn, signaturesFile, hostsFiles, unitFile)
	return Configured{Written: []string{}, Removed: removed}, err
}

func removeOurs(root string, keep []string, patterns ...string) ([]string, error) {
	removed := []string{}
	if _, err := os.Stat(root); err != nil {
		return removed, err
	}
	for _, pattern := range patterns {
		names, _ := fs.Glob(os.DirFS(root), pattern) // The patterns are well-formed.
		for _, name := range names {
			if path := filepath.Join(root, name); isOurs(path) && !slices.Contains(keep, path) {
				if err := os.Remove(path); err != nil {
					return removed, err
				}
				removed = append(removed, path)
			}
		}
	}
	return removed, nil
}

func isOurs(path string) bool {
	content, _ := os.ReadFile(path)
	return strings.HasPrefix(string(content), marker)
}

func (c ClientConfig) forContainerd() map[string]string {
	files := map[string]string{}
	for _, u := range c.Upstreams {
		files[strings.Replace(hostsFiles, "*", u.Host, 1)] = fmt.Sprintf("[host.%q]\n  capabilities = [\"pull\", \"resolve\"]\n", c.Mirror)
	}
	return files
}

func (c ClientConfig) forPodman() (map[string]string, error) {
	var conf strings.Builder
	for _, u := range c.Upstreams {
		// An entry replaces any other for the same names, so it takes over what that says.
		entry, err := c.entryFor(u)
		if err != nil {
			return nil, fmt.Errorf("read registries.conf: %w", err)
		}
		fmt.Fprintf(&conf, "\n[[registry]]\nprefix = %q\nlocation = %q\ninsecure = %t\nblocked = %t\n", u, entry.Location, entry.Insecure, entry.Blocked)
		ours := sysregistriesv2.Endpoint{Location: c.Mirror.Host + "/" + u.prefix(), Insecure: c.Mirror.Scheme == "http"}
		for _, m := range append([]sysregistriesv2.Endpoint{ours}, entry.Mirrors...) {
			fmt.Fprintf(&conf, "\n[[registry.mirror]]\nlocation = %q\ninsecure = %t\n", m.Location, m.Insecure)
			if m.PullFromMirror != "" {
				fmt.Fprintf(&conf, "pull-from-mirror = %q\n", m.PullFromMirror)
			}
		}
	}
	// Signatures are sought under the mirror's name, not the registry's.
	signatures := fmt.Sprintf("docker:\n  %q:\n    use-sigstore-attachments: true\n    lookaside: %q\n", c.Mirror.Host, c.Mirror.String()+lookasidePath)
	return map[string]string{dropIn: conf.String(), signaturesFile: signatures}, nil
}

// entryFor returns what the machine's other files say of an upstream.
func (c ClientConfig) entryFor(u Upstream) (sysregistriesv2.Registry, error) {
	entry := sysregistriesv2.Registry{Endpoint: sysregistriesv2.Endpoint{Location: u.String()}}
	dropIns, _ := filepath.Glob(filepath.Join(c.Root, registriesConf+".d", "*.conf"))
	longest := 0
	for _, path := range append([]string{filepath.Join(c.Root, registriesConf)}, dropIns...) {
		if isOurs(path) || !disk.Exists(path) {
			continue
		}
		alone := &types.SystemContext{SystemRegistriesConfPath: path, SystemRegistriesConfDirPath: path + ".no-drop-ins"}
		if _, err := sysregistriesv2.TryUpdatingCache(alone); err != nil {
			return entry, err
		}
		found, err := sysregistriesv2.FindRegistry(alone, u.String()+"/")
		if err != nil || found == nil || len(found.Prefix) < longest {
			continue
		}
		// What follows the prefix follows each location too.
		rest, _ := cutPath(u.String(), found.Prefix)
		if strings.HasPrefix(found.Prefix, "*.") {
			rest = strings.TrimPrefix(u.String(), u.Host)
		}
		longest, entry = len(found.Prefix), *found
		entry.Location, entry.Mirrors = cmp.Or(found.Location, u.Host)+rest, slices.Clone(found.Mirrors)
		for i := range entry.Mirrors {
			if entry.Mirrors[i].Location += rest; found.MirrorByDigestOnly {
				entry.Mirrors[i].PullFromMirror = sysregistriesv2.MirrorByDigestOnly
			}
		}
	}
	return entry, nil
}
