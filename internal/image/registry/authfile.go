package registry

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"go.podman.io/storage/pkg/unshare"
	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/text"
)

const maxAuthFileSize = 4 << 20

// bootcAuthFiles are where bootc looks for the secret that a host updates with.
var bootcAuthFiles = []string{"/run/ostree/auth.json", "/etc/ostree/auth.json", "/usr/lib/ostree/auth.json"}

// onlyAuthFile returns the file that replaces all others, if there is one.
func (c *Client) onlyAuthFile() string { return cmp.Or(c.opts.AuthFile, os.Getenv(AuthFileVariable)) }

// authFiles lists the credentials files in podman's order, and then bootc's.
func (c *Client) authFiles() []string {
	if file := c.onlyAuthFile(); file != "" {
		return []string{file}
	}
	files := []string{fmt.Sprintf("/run/containers/%d/auth.json", os.Getuid())}
	if dir := os.Getenv("XDG_RUNTIME_DIR"); dir != "" {
		files[0] = filepath.Join(dir, "containers/auth.json")
	}
	// A systemd unit has no $HOME, and then this asks the user database.
	home, _ := unshare.HomeDir()
	for _, place := range []struct{ variable, inHome, file string }{
		{"XDG_CONFIG_HOME", ".config", "containers/auth.json"},
		{"DOCKER_CONFIG", ".docker", "config.json"},
	} {
		if dir := os.Getenv(place.variable); dir != "" || home != "" {
			files = append(files, filepath.Join(cmp.Or(dir, filepath.Join(home, place.inHome)), place.file))
		}
	}
	return append(files, bootcAuthFiles...)
}

func authFileError(path string, err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("the credentials file %s does not exist", path)
	}
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		err = failed.Err
	}
	return fmt.Errorf("read credentials %s: %w", path, err)
}

// An authFile is podman's auth.json or docker's config.json. Its errors quote
// no value from the file.
type authFile struct {
	Auths   map[string]authEntry `json:"auths"`
	Helpers map[string]string    `json:"credHelpers"`
	Store   string               `json:"credsStore"`

	path string
	data []byte
}

type authEntry struct {
	Auth          string `json:"auth"`
	Username      string `json:"username"`
	Password      string `json:"password"`
	IdentityToken string `json:"identitytoken"`
}

func readAuthFile(path string) (authFile, error) {
	data, err := disk.ReadFileAtMost(path, maxAuthFileSize)
	if err != nil {
		return authFile{}, err
	}
	return parseAuthFile(path, data)
}

func parseAuthFile(path string, data []byte) (authFile, error) {
	file := authFile{path: path, data: text.Normalize(data)}
	if len(bytes.TrimSpace(file.data)) == 0 {
		return authFile{path: path}, nil
	}
	err := text.DecodeJSON(file.data, &file)
	return file, err
}

// loginFor finds the login for a repository, a namespace or a host.
func (f authFile) loginFor(name string) (login, error) {
	found := login{file: f.path}
	if found.helper = f.helperFor(name); found.helper != "" {
		return found, nil
	}
	key := f.keyFor(name)
	entry := f.Auths[key]
	if entry.Auth != "" {
		pair, err := base64.StdEncoding.DecodeString(entry.Auth)
		var ok bool
		if entry.Username, entry.Password, ok = strings.Cut(string(pair), ":"); err != nil || !ok {
			return login{}, fmt.Errorf("%s: the value must be USER:PASSWORD in base64", f.placeOf("auths", key, "auth"))
		}
	}
	found.credential = auth.Credential{Username: entry.Username, Password: entry.Password, RefreshToken: entry.IdentityToken}
	if found.credential == auth.EmptyCredential {
		found.helper = f.Store
	}
	if entry.Password == "" && entry.IdentityToken == "" {
		found.doubts = f.doubts(name, key)
	}
	return found, nil
}

func (f authFile) helperFor(name string) string {
	host, _, _ := strings.Cut(name, "/")
	return cmp.Or(f.Helpers[host], f.Helpers[helperKey(host)])
}

// keyFor prefers the longest namespace, then the URLs that docker wrote.
func (f authFile) keyFor(name string) string {
	for key := name; key != "."; key = path.Dir(key) {
		if _, ok := f.Auths[key]; ok {
			return key
		}
	}
	host, _, _ := strings.Cut(name, "/")
	for _, key := range slices.Sorted(maps.Keys(f.Auths)) {
		if plainKey(key) == host {
			return key
		}
	}
	return ""
}

// plainKey turns the URLs that docker uses as keys into a host's name.
func plainKey(key string) string {
	if _, rest, isURL := strings.Cut(key, "://"); isURL {
		key, _, _ = strings.Cut(rest, "/")
	}
	if key = strings.TrimSuffix(key, "/"); key == "index.docker.io" || key == dockerHubAPI {
		return dockerHub
	}
	return key
}

func (f authFile) placeOf(path ...string) text.JSONKey {
	for _, key := range text.JSONKeys(f.data) {
		if slices.EqualFunc(key.Path, path, strings.EqualFold) {
			return key
		}
	}
	return text.JSONKey{Path: path, Line: 1}
}

// doubts lists the keys that may be why the file has no secret for name. Docker
// keeps its other settings in the same file, so not every unknown key is one.
func (f authFile) doubts(name, entry string) (found []string) {
	host, _, _ := strings.Cut(name, "/")
	for _, key := range text.JSONKeys(f.data) {
		var meant string
		last := strings.ToLower(key.Path[len(key.Path)-1])
		switch {
		case len(key.Path) == 1 && last != "auths" && (strings.HasPrefix(last, "aut") || last == host):
			meant = "logins go under auths"
		case len(key.Path) == 1 && strings.HasPrefix(last, "cred") && !slices.Contains([]string{"credhelpers", "credsstore", "credential-helpers"}, last):
			meant = "helpers go under credHelpers or credsStore"
		case len(key.Path) == 3 && key.Path[1] == entry && !slices.Contains(entryKeys, last):
			meant = "a login has auth, or username and password"
		default:
			continue
		}
		found = append(found, fmt.Sprintf("%s: %s is not known; %s", f.path, key, meant))
	}
	return found
}

var entryKeys = []string{"auth", "username", "password", "identitytoken", "registrytoken", "email", "serveraddress"}
