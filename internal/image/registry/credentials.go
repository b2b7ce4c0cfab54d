package registry

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"strings"

	"go.podman.io/image/v5/pkg/sysregistriesv2"
	"oras.land/oras-go/v2/registry/remote/auth"
	"oras.land/oras-go/v2/registry/remote/credentials"
)

const (
	dockerHub       = "docker.io"
	dockerHubAPI    = "registry-1.docker.io"
	dockerHubServer = "https://index.docker.io/v1/" // docker's key for its hub
)

// A login is a secret, or the helper program that may hold it, and where that was
// found. podman's own reader is not used because it does not tell which file
// it took, and ignores docker's credsStore.
type login struct {
	credential auth.Credential
	helper     string
	// file names the secret or the helper. It is empty for Options.Credentials.
	file string
	// doubts are the keys in the file that look like typing mistakes.
	doubts []string
}

// A session is the outcome of looking for a repository's secret.
type session struct {
	login
	// passedOver says what was wrong with the places that gave none.
	passedOver []string
	err        error
}

func (s *session) secrets() []string {
	if s == nil || s.credential == auth.EmptyCredential {
		return nil
	}
	c := s.credential
	return []string{base64.StdEncoding.EncodeToString([]byte(c.Username + ":" + c.Password)), c.RefreshToken, c.Password}
}

// credential serves the auth client, which asks only when challenged.
func (r *Repository) credential(ctx context.Context, host string) (auth.Credential, error) {
	if host != r.host { // An upload may be sent on to other storage.
		return auth.EmptyCredential, nil
	}
	// A helper is asked anew for each token, since its secrets may be short-lived.
	found := r.chooseLogin(ctx)
	r.session.Store(found)
	for _, problem := range found.passedOver {
		r.warnOnce(ctx, problem, problem)
	}
	return found.credential, found.err
}

// chooseLogin takes the first secret. A helper that is missing or fails is passed
// over: the image may be public, and docker's file often comes from another machine.
func (r *Repository) chooseLogin(ctx context.Context) *session {
	logins, err := r.logins()
	found := &session{err: err}
	for _, l := range logins {
		found.passedOver = append(found.passedOver, l.doubts...)
		if l.helper != "" {
			if l.credential, err = credentials.NewNativeStore(l.helper).Get(ctx, helperKey(r.host)); err != nil {
				found.passedOver = append(found.passedOver, helperError(l, err).Error())
			}
		}
		if l.credential != auth.EmptyCredential {
			found.login = l
			break
		}
	}
	return found
}

// helperKey is the name under which helpers keep a host's secret.
func helperKey(host string) string {
	if host == dockerHub || host == dockerHubAPI {
		return dockerHubServer
	}
	return host
}

func helperError(l login, err error) error {
	if errors.Is(err, exec.ErrNotFound) {
		return fmt.Errorf("docker-credential-%s, named in %s, is not installed", l.helper, l.file)
	}
	return fmt.Errorf("docker-credential-%s, named in %s, failed: %w", l.helper, l.file, err)
}

// loginError says where the credentials came from, or where none were found.
func (r *Repository) loginError() error {
	found := r.session.Load()
	switch {
	case found != nil && found.credential != auth.EmptyCredential:
		source := "that were given"
		if found.helper != "" {
			source = "from docker-credential-" + found.helper
		} else if found.file != "" {
			source = "in " + found.file
		}
		return fmt.Errorf("log in to %s: the credentials %s %w for %s", r.host, source, ErrLoginRefused, r.Name())
	case found == nil:
		return fmt.Errorf("it denies access to %s without asking for a login", r.Name())
	}
	var files []string
	for _, file := range r.client.authFiles() {
		if _, err := os.Stat(file); errors.Is(err, fs.ErrNotExist) && r.client.onlyAuthFile() != "" {
			file += ", which does not exist"
		}
		files = append(files, file)
	}
	return fmt.Errorf("log in to %s: %s needs a login or does not exist, and %w in %s", r.host, r.Name(), ErrNoLogin,
		strings.Join(append([]string{strings.Join(files, ", ")}, found.passedOver...), "; "))
}

// findLogins lists the places that may hold an endpoint's secret, in order.
func (c *Client) findLogins(e endpoint) ([]login, error) {
	if c.opts.Credentials != "" && e.named {
		user, password, ok := strings.Cut(c.opts.Credentials, ":")
		if !ok {
			return nil, errors.New("the credentials that were given are not of the form USER:PASSWORD")
		}
		return []login{{credential: auth.Credential{Username: user, Password: password}}}, nil
	}
	helpers, err := c.helpers()
	if err != nil {
		return nil, err
	}
	var logins []login
	for _, helper := range helpers {
		if helper != sysregistriesv2.AuthenticationFileHelper {
			logins = append(logins, login{helper: helper, file: "registries.conf"})
			continue
		}
		inFiles, err := c.loginsInFiles(e.name.Name())
		if err != nil {
			return nil, err
		}
		logins = append(logins, inFiles...)
	}
	return logins, nil
}

// helpers returns the credential-helpers of registries.conf.
func (c *Client) helpers() ([]string, error) {
	sys, err := c.settings()
	if err != nil {
		return nil, err
	}
	return sysregistriesv2.CredentialHelpers(sys)
}

// loginsInFiles reads the credentials files up to the first that has a secret.
func (c *Client) loginsInFiles(name string) (logins []login, _ error) {
	for _, path := range c.authFiles() {
		file, err := readAuthFile(path)
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) && c.onlyAuthFile() == "" {
			continue
		}
		if err != nil {
			return nil, authFileError(path, err)
		}
		found, err := file.loginFor(name)
		if err != nil {
			return nil, authFileError(path, err)
		}
		if logins = append(logins, found); found.credential != auth.EmptyCredential {
			break
		}
	}
	return logins, nil
}
