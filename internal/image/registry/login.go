package registry

import (
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"go.podman.io/image/v5/docker/reference"
	"go.podman.io/image/v5/pkg/sysregistriesv2"
	"oras.land/oras-go/v2/registry/remote/auth"
	"oras.land/oras-go/v2/registry/remote/credentials"

	"github.com/sheaf/sheaf/internal/format/text"
)

const (
	dockerHub       = "docker.io"
	dockerHubAPI    = "registry-1.docker.io"
	dockerHubServer = "https://index.docker.io/v1/" // docker's key for its hub
	maxAuthFileSize = 4 << 20
)

// A login is a secret, or the helper program that holds it, and where that was
// found. podman's own reader is not used because it does not tell which file
// it took, and ignores docker's credsStore.
type login struct {
	credential auth.Credential
	helpers    []string
	// source is the file or flag to name in messages; empty if none had any.
	source string
}

// credential serves the auth client, which asks only when challenged.
func (r *Repository) credential(ctx context.Context, host string) (auth.Credential, error) {
	if host != r.host { // An upload may be sent on to other storage.
		return auth.EmptyCredential, nil
	}
	found, err := r.login()
	if err != nil {
		return auth.EmptyCredential, err
	}
	server := reference.Domain(r.name)
	if server == dockerHub {
		server = dockerHubServer
	}
	for _, helper := range found.helpers {
		credential, err := credentials.NewNativeStore(helper).Get(ctx, server)
		if err != nil {
			return auth.EmptyCredential, fmt.Errorf("run docker-credential-%s, named in %s: %w", helper, found.source, err)
		}
		if credential != auth.EmptyCredential {
			return credential, nil
		}
	}
	return found.credential, nil
}

func (c *Client) findLogin(e endpoint) (login, error) {
	if c.opts.Credentials != "" && e.named {
		user, password, ok := strings.Cut(c.opts.Credentials, ":")
		if !ok {
			return login{}, errors.New("--creds must be USER:PASSWORD")
		}
		return login{credential: auth.Credential{Username: user, Password: password}, source: "--creds"}, nil
	}
	helpers, err := sysregistriesv2.CredentialHelpers(systemContext())
	if err != nil {
		return login{}, err
	}
	var found login
	for _, helper := range helpers {
		if helper != sysregistriesv2.AuthenticationFileHelper {
			found.helpers, found.source = append(found.helpers, helper), "registries.conf"
			continue
		}
		inFile, err := c.loginFromFiles(e.name)
		if err != nil || inFile.source != "" {
			inFile.helpers = append(found.helpers, inFile.helpers...)
			return inFile, err
		}
	}
	return found, nil
}

// authFiles lists the credentials files in podman's order.
func (c *Client) authFiles() []string {
	if c.opts.AuthFile != "" {
		return []string{c.opts.AuthFile}
	}
	files := []string{fmt.Sprintf("/run/containers/%d/auth.json", os.Getuid())}
	if dir := os.Getenv("XDG_RUNTIME_DIR"); dir != "" {
		files[0] = filepath.Join(dir, "containers/auth.json")
	}
	if dir, err := os.UserConfigDir(); err == nil {
		files = append(files, filepath.Join(dir, "containers/auth.json"))
	}
	if home, dir := os.Getenv("HOME"), os.Getenv("DOCKER_CONFIG"); home != "" || dir != "" {
		files = append(files, filepath.Join(cmp.Or(dir, filepath.Join(home, ".docker")), "config.json"))
	}
	return files
}

func (c *Client) loginFromFiles(name reference.Named) (login, error) {
	for _, file := range c.authFiles() {
		f, err := os.Open(file)
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) && c.opts.AuthFile == "" {
			continue
		}
		if err != nil {
			return login{}, fmt.Errorf("read credentials: %w", err)
		}
		data, err := io.ReadAll(io.LimitReader(f, maxAuthFileSize))
		if err = errors.Join(err, f.Close()); err != nil {
			return login{}, fmt.Errorf("read credentials: %w", err)
		}
		found, err := parseAuthFile(data, name)
		if err != nil {
			return login{}, fmt.Errorf("read credentials %s: %w", file, err)
		}
		if found.credential != auth.EmptyCredential || found.helpers != nil {
			found.source = file
			return found, nil
		}
	}
	return login{}, nil
}

type authEntry struct {
	Auth          string `json:"auth"`
	Username      string `json:"username"`
	Password      string `json:"password"`
	IdentityToken string `json:"identitytoken"`
}

// parseAuthFile finds the login for a repository in podman's auth.json or
// docker's config.json. Its errors quote nothing from the file.
func parseAuthFile(data []byte, name reference.Named) (login, error) {
	var file struct {
		Auths   map[string]authEntry `json:"auths"`
		Helpers map[string]string    `json:"credHelpers"`
		Store   string               `json:"credsStore"`
	}
	data = bytes.TrimSpace(text.Normalize(data))
	if len(data) > 0 && json.Unmarshal(data, &file) != nil {
		return login{}, errors.New("not a valid auth.json; log in again to rewrite it")
	}
	domain := reference.Domain(name)
	if helper := file.Helpers[domain]; helper != "" {
		return login{helpers: []string{helper}}, nil
	}
	entry, listed := findEntry(file.Auths, name)
	if listed && entry == (authEntry{}) && file.Store != "" {
		return login{helpers: []string{file.Store}}, nil
	}
	if entry.Auth != "" {
		pair, err := base64.StdEncoding.DecodeString(entry.Auth)
		var ok bool
		if entry.Username, entry.Password, ok = strings.Cut(string(pair), ":"); err != nil || !ok {
			return login{}, fmt.Errorf("the entry for %s is not USER:PASSWORD in base64; log in again", domain)
		}
	}
	return login{credential: auth.Credential{Username: entry.Username, Password: entry.Password, RefreshToken: entry.IdentityToken}}, nil
}

// findEntry prefers the longest namespace, then the URLs that docker wrote.
func findEntry(entries map[string]authEntry, name reference.Named) (authEntry, bool) {
	for key := name.Name(); key != "."; key = path.Dir(key) {
		if entry, ok := entries[key]; ok {
			return entry, true
		}
	}
	for _, key := range slices.Sorted(maps.Keys(entries)) {
		host := key
		if _, rest, isURL := strings.Cut(key, "://"); isURL {
			host, _, _ = strings.Cut(rest, "/")
		}
		if host == "index.docker.io" || host == dockerHubAPI {
			host = dockerHub
		}
		if host == reference.Domain(name) {
			return entries[key], true
		}
	}
	return authEntry{}, false
}
