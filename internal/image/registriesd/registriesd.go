// Package registriesd reads containers-registries.d(5), which tells podman where
// the signatures of each registry's images are kept.
package registriesd

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	"go.podman.io/image/v5/docker/policyconfiguration"
	"go.podman.io/image/v5/docker/reference"
	"go.podman.io/storage/pkg/configfile"
	"go.yaml.in/yaml/v3"

	"github.com/sheaf/sheaf/internal/format/text"
)

// Variable names the only registries.d to read.
const Variable = "SHEAF_REGISTRIES_DIR"

// A Lookaside is a tree of signature files, on a web server or a local disk.
// The zero value is none.
type Lookaside struct {
	base       *url.URL
	repository string
}

// Exists reports whether l is a place at all.
func (l Lookaside) Exists() bool { return l.base != nil }

// URL returns the place of a manifest's nth signature, counted from 1.
func (l Lookaside) URL(subject digest.Digest, n int) *url.URL {
	return l.base.JoinPath(fmt.Sprintf("%s@%s=%s", l.repository, subject.Algorithm(), subject.Encoded()), fmt.Sprintf("signature-%d", n))
}

// Settings are what registries.d says of one image.
type Settings struct {
	// Read is where signatures are read from: podman's own directory unless
	// another place is configured. Write is set only if one is.
	Read, Write Lookaside
	// SigstoreAttachments says whether podman fetches cosign's signatures.
	SigstoreAttachments bool
}

type section struct {
	Lookaside string `yaml:"lookaside"`
	Staging   string `yaml:"lookaside-staging"`
	// The older names of the two above.
	Sigstore        string `yaml:"sigstore"`
	SigstoreStaging string `yaml:"sigstore-staging"`
	Attachments     *bool  `yaml:"use-sigstore-attachments"`

	file string
}

// For returns the settings for an image. Each comes from the narrowest section
// that has it.
func For(name reference.Named) (Settings, error) {
	sections, err := load()
	if err != nil {
		return Settings{}, fmt.Errorf("read registries.d: %w", err)
	}
	var settings Settings
	var attachments *bool
	for _, scope := range slices.Concat([]string{name.String()}, policyconfiguration.DockerReferenceNamespaces(name), []string{""}) {
		s := sections[scope]
		read := cmp.Or(s.Lookaside, s.Sigstore)
		if err := cmp.Or(settings.Read.setOnce(read, name), settings.Write.setOnce(cmp.Or(s.Staging, s.SigstoreStaging, read), name)); err != nil {
			return Settings{}, fmt.Errorf("read %s: %w", s.file, err)
		}
		attachments = cmp.Or(attachments, s.Attachments)
	}
	settings.SigstoreAttachments = attachments != nil && *attachments
	if dir := podmansLookaside(); dir != "" && !settings.Read.Exists() {
		settings.Read = Lookaside{&url.URL{Scheme: "file", Path: dir}, reference.Path(name)}
	}
	return settings, nil
}

func (l *Lookaside) setOnce(address string, name reference.Named) error {
	if address == "" || l.Exists() {
		return nil
	}
	base, err := url.Parse(address)
	if err != nil || !slices.Contains([]string{"http", "https", "file"}, base.Scheme) {
		// The address may hold a password, so it is not repeated.
		return fmt.Errorf("the lookaside for %s must start with https://, http:// or file://", name.Name())
	}
	*l = Lookaside{base, reference.Path(name)}
	return nil
}

// podmansLookaside is where podman keeps the signatures that it makes, if it is
// not told otherwise.
func podmansLookaside() string {
	if os.Getenv(Variable) != "" {
		return ""
	}
	if os.Geteuid() == 0 {
		return "/var/lib/containers/sigstore"
	}
	home, err := os.UserHomeDir()
	if err != nil {
		return ""
	}
	return filepath.Join(home, ".local/share/containers/sigstore")
}

// load returns the sections of all files by their scope, which is empty for the default.
func load() (map[string]section, error) {
	sections := map[string]section{}
	for file, err := range configfile.Read(&configfile.File{
		Name: "registries", Extension: "yaml", DoNotLoadMainFiles: true, DoNotUseExtensionForConfigName: true,
		UserId: os.Geteuid(), CustomConfigFileDropInDirectory: os.Getenv(Variable),
	}) {
		if err != nil {
			return nil, err
		}
		found, err := parse(file.Reader)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", file.Name, err)
		}
		for scope, s := range found {
			if first, again := sections[scope]; again {
				return nil, fmt.Errorf("%s is in both %s and %s", cmp.Or(scope, "default-docker"), first.file, file.Name)
			}
			s.file = file.Name
			sections[scope] = s
		}
	}
	return sections, nil
}

func parse(r io.Reader) (map[string]section, error) {
	data, err := io.ReadAll(r)
	if err != nil {
		return nil, err
	}
	file := struct {
		Default *section           `yaml:"default-docker"`
		Docker  map[string]section `yaml:"docker"`
	}{}
	err = yaml.Unmarshal(text.Normalize(data), &file)
	if wrong, ok := errors.AsType[*yaml.TypeError](err); ok {
		// The library goes on to name a Go type.
		problem, _, _ := strings.Cut(wrong.Errors[0], " into ")
		return nil, errors.New(strings.Replace(problem, "cannot unmarshal", "unexpected value", 1))
	} else if err != nil {
		return nil, err
	}
	sections := map[string]section{}
	maps.Copy(sections, file.Docker)
	if file.Default != nil {
		sections[""] = *file.Default
	}
	return sections, nil
}
