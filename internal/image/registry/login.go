package registry

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"path/filepath"
	"slices"
	"strings"

	"go.podman.io/image/v5/docker/reference"
	"go.podman.io/image/v5/pkg/sysregistriesv2"
	"oras.land/oras-go/v2/registry/remote/auth"
	"oras.land/oras-go/v2/registry/remote/credentials"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/progress"
)

// A Login says where the secret for a registry, or a namespace of one, is kept.
type Login struct {
	Registry string `json:"registry"`
	// KeptIn is a file, or the name of a helper program.
	KeptIn string `json:"kept_in"`
}

// parseLoginKey reads HOST[/NAMESPACE], or a URL as docker takes it.
func parseLoginKey(text string) (string, error) {
	key := plainKey(strings.TrimPrefix(text, Scheme))
	name, err := reference.ParseNormalizedNamed(key + "/any/name")
	if err != nil || name.Name() != key+"/any/name" {
		return "", fmt.Errorf("%q is not a registry: write HOST[:PORT][/NAMESPACE], with no tag", text)
	}
	return key, nil
}

// Login has a registry check a password, and then keeps it where podman would:
// with the helper that is configured for the host, or in the first credentials file.
func (c *Client) Login(ctx context.Context, registry, user, password string) (Login, error) {
	key, err := parseLoginKey(registry)
	if err != nil {
		return Login{}, err
	}
	if user == "" || password == "" || strings.Contains(user, ":") {
		return Login{}, errors.New("a login needs a user name without a colon, and a password")
	}
	file, keeper, err := c.keeperOf(key)
	if err != nil {
		return Login{}, err
	}
	secret := auth.Credential{Username: user, Password: password}
	if err := c.checkLogin(ctx, key, secret); err != nil {
		return Login{}, err
	}
	if keeper.helper == "" {
		entry, err := json.Marshal(map[string]string{"auth": base64.StdEncoding.EncodeToString([]byte(user + ":" + password))})
		if err != nil {
			return Login{}, err
		}
		return Login{key, file.path}, file.edit(func(auths map[string]json.RawMessage) { auths[key] = entry })
	}
	if err := credentials.NewNativeStore(keeper.helper).Put(ctx, helperKey(key), secret); err != nil {
		return Login{}, helperError(keeper, err)
	}
	return Login{key, "docker-credential-" + keeper.helper}, nil
}

func (c *Client) checkLogin(ctx context.Context, key string, secret auth.Credential) error {
	entry, err := c.settingsFor(key)
	if err != nil {
		return err
	}
	host, _, _ := strings.Cut(key, "/")
	r := &Repository{client: c, patient: c.patient, logins: func() ([]login, error) { return []login{{credential: secret}}, nil }}
	if err := r.prepare(host, entry != nil && entry.Insecure, c.opts.StallTimeout); err != nil {
		return err
	}
	resp, err := r.do(ctx, request{method: http.MethodGet, location: r.base()})
	if err != nil {
		return err
	}
	discard(resp)
	if r.session.Load() == nil {
		progress.Warnf(ctx, "%s asks for no login, so the password is not checked", host)
	}
	return nil
}

// keeperOf returns the file that logins are written to, and the helper that
// takes key's secret in its place, if there is one. Helpers know no namespaces.
func (c *Client) keeperOf(key string) (authFile, login, error) {
	path := c.authFiles()[0]
	file, err := readAuthFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		file = authFile{path: path}
	} else if err != nil {
		return file, login{}, authFileError(path, err)
	}
	helpers, err := c.helpers()
	switch {
	case err != nil || strings.Contains(key, "/"):
		return file, login{}, err
	case helpers[0] != sysregistriesv2.AuthenticationFileHelper:
		return file, login{helper: helpers[0], file: "registries.conf"}, nil
	case file.helperFor(key) != "":
		return file, login{helper: file.helperFor(key), file: path}, nil
	case file.Auths[file.keyFor(key)] == authEntry{}:
		return file, login{helper: file.Store, file: path}, nil
	}
	return file, login{}, nil
}

// Logout removes what Login kept, and warns of a secret that is still to be
// found elsewhere. With an empty registry, it removes every login of that file.
func (c *Client) Logout(ctx context.Context, registry string) ([]Login, error) {
	if registry != "" {
		key, err := parseLoginKey(registry)
		if err != nil {
			return nil, err
		}
		removed, err := c.logout(ctx, key)
		if elsewhere := c.otherLogin(key); err == nil && len(removed) == 0 {
			err = fmt.Errorf("%s has no login for %s%s", c.authFiles()[0], key, elsewhere)
		} else if err == nil && elsewhere != "" {
			progress.Warnf(ctx, "the login for %s is removed%s", key, elsewhere)
		}
		return removed, err
	}
	file, _, err := c.keeperOf("")
	all := []Login{}
	for _, key := range slices.Concat(slices.Sorted(maps.Keys(file.Auths)), slices.Sorted(maps.Keys(file.Helpers))) {
		removed, failure := c.logout(ctx, plainKey(key))
		all, err = append(all, removed...), errors.Join(err, failure)
	}
	return all, err
}

func (c *Client) logout(ctx context.Context, key string) (removed []Login, _ error) {
	file, keeper, err := c.keeperOf(key)
	if err != nil {
		return nil, err
	}
	if keeper.helper != "" {
		helper := credentials.NewNativeStore(keeper.helper)
		secret, err := helper.Get(ctx, helperKey(key))
		if err == nil && secret != auth.EmptyCredential {
			err, removed = helper.Delete(ctx, helperKey(key)), []Login{{key, "docker-credential-" + keeper.helper}}
		}
		if err != nil {
			return nil, helperError(keeper, err)
		}
	}
	matches := func(other string) bool { return plainKey(other) == key }
	if !slices.ContainsFunc(slices.Collect(maps.Keys(file.Auths)), matches) {
		return removed, nil
	}
	return append(removed, Login{key, file.path}), file.edit(func(auths map[string]json.RawMessage) {
		maps.DeleteFunc(auths, func(other string, _ json.RawMessage) bool { return matches(other) })
	})
}

// otherLogin names, as the end of a sentence, a file that has a secret for key.
func (c *Client) otherLogin(key string) string {
	logins, _ := c.loginsInFiles(key)
	if n := len(logins); n > 0 && logins[n-1].credential != auth.EmptyCredential {
		return fmt.Sprintf(", but one in %s applies to it", logins[n-1].file)
	}
	return ""
}

// edit changes the file's logins, and keeps all else that is in it.
func (f authFile) edit(change func(auths map[string]json.RawMessage)) error {
	// parseAuthFile has accepted both, or they are absent.
	var fields, auths map[string]json.RawMessage
	_ = json.Unmarshal(f.data, &fields)
	_ = json.Unmarshal(fields["auths"], &auths)
	if fields == nil {
		fields = map[string]json.RawMessage{}
	}
	if auths == nil {
		auths = map[string]json.RawMessage{}
	}
	change(auths)
	var err error
	if fields["auths"], err = json.Marshal(auths); err != nil {
		return err
	}
	data, err := json.MarshalIndent(fields, "", "\t")
	if err != nil {
		return err
	}
	path := f.path
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if err := disk.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	return disk.WriteFile(path, append(data, '\n'), 0o600)
}
