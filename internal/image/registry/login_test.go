package registry

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.podman.io/image/v5/docker/reference"

	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

func logins() map[string]rt.Fault {
	return map[string]rt.Fault{"basic": rt.BasicLogin(), "token": rt.TokenLogin(100)}
}

func TestLogin(t *testing.T) {
	machine := rt.Isolate(t)
	rt.Each(t, func(t *testing.T, s *rt.Server) {
		for kind, login := range logins() {
			s.Inject(login)
			machine.Write(t, rt.Auth, rt.AuthFile(s.Host, rt.Password))
			repo, blob := seed(t, s, insecure())
			wantPayload(t, repo, blob, 0)

			file := machine.Write(t, rt.Auth, rt.AuthFile(s.Host, "wrong-secret"))
			_, err := fetch(t.Context(), open(t, s, insecure()), blob, 0)
			testkit.WantError(t, err, s.Host, file, "refused")
			if strings.Contains(err.Error(), "wrong-secret") {
				t.Errorf("%s: the secret is in %q", kind, err)
			}

			opts := insecure()
			opts.Credentials = rt.User + ":" + rt.Password
			wantPayload(t, open(t, s, opts), blob, 0)

			machine.Write(t, rt.Auth, "{}")
			_, err = fetch(t.Context(), open(t, s, insecure()), blob, 0)
			testkit.WantError(t, err, s.Host, file, "no credentials")
		}
	})
}

func TestAnExpiredTokenIsRefreshed(t *testing.T) {
	s := rt.Serve(t, rt.InMemory())
	rt.Isolate(t).Write(t, rt.Auth, rt.AuthFile(s.Host, rt.Password))
	repo, blob := seed(t, s, insecure())
	s.Inject(rt.TokenLogin(2), rt.Drop(20_000).On("/blobs/"))
	wantPayload(t, repo, blob, 0)
	if got := len(s.Requests("/token")); got != 3 {
		t.Errorf("%d tokens for five requests of two each: %q", got, s.Requests())
	}
}

func TestARedirectIsFollowedWithoutCredentials(t *testing.T) {
	machine := rt.Isolate(t)
	for kind, login := range logins() {
		backend := rt.InMemory()
		s, storage := rt.Serve(t, backend), rt.Serve(t, backend)
		machine.Write(t, rt.Auth, rt.AuthFile(s.Host, rt.Password))
		repo, blob := seed(t, s, insecure())
		s.Inject(login, rt.Redirect(storage).On("/blobs/"))
		storage.Inject(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if r.Header.Get("Authorization") != "" {
				t.Errorf("%s: object storage was given the credentials", kind)
			}
			next.ServeHTTP(w, r)
		}, rt.Drop(60_000))
		wantPayload(t, repo, blob, 0)
		if storage.Sent() != blob.Size {
			t.Errorf("%s: object storage sent %d bytes", kind, storage.Sent())
		}

		storage.Inject(func(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) })
		if _, err := fetch(t.Context(), repo, blob, 0); err == nil || strings.Contains(err.Error(), "presigned") {
			t.Errorf("%s: want an error without the signed URL, got %v", kind, err)
		}
	}
}

func TestCredentialFilesAreSearchedInPodmansOrder(t *testing.T) {
	machine := rt.Isolate(t)
	t.Setenv(AuthFileVariable, "")
	t.Setenv("XDG_RUNTIME_DIR", machine.Path("run"))
	t.Setenv("XDG_CONFIG_HOME", "")
	t.Setenv("DOCKER_CONFIG", "")
	t.Setenv("HOME", machine.Dir)
	name, err := ParseName("registry.test/fleet/os")
	testkit.Check(t, err)
	machine.Write(t, "run/containers/auth.json", rt.AuthFile("other.test", "unrelated"))
	for _, file := range []string{".docker/config.json", ".config/containers/auth.json", "run/containers/auth.json"} {
		path := machine.Write(t, file, rt.AuthFile("registry.test", file))
		if found := chosen(t, Options{}, name); found.file != path || found.credential.Password != file {
			t.Errorf("after writing %s: took %q", file, found.file)
		}
	}
	if chosen(t, Options{Credentials: "user:flag"}, name).credential.Password == "flag" {
		t.Error("a mirror was given the credentials for the registry")
	}

	// A systemd unit has none of these variables.
	t.Setenv("HOME", "")
	t.Setenv("XDG_RUNTIME_DIR", "")
	account, err := user.Current()
	testkit.Check(t, err)
	want := []string{
		"/run/containers/" + account.Uid + "/auth.json", account.HomeDir + "/.config/containers/auth.json", account.HomeDir + "/.docker/config.json",
		"/run/ostree/auth.json", "/etc/ostree/auth.json", "/usr/lib/ostree/auth.json",
	}
	if got := NewClient(Options{}).authFiles(); !slices.Equal(got, want) {
		t.Errorf("without $HOME: %q, want %q", got, want)
	}
}

// chosen returns the login that a mirror of that name would get.
func chosen(t *testing.T, opts Options, name reference.Named) *session {
	t.Helper()
	repo, err := NewClient(opts).connect(endpoint{name: name}, readOnly)
	testkit.Check(t, err)
	found := repo.chooseLogin(t.Context())
	testkit.Check(t, found.err)
	return found
}

func loginIn(text string, name reference.Named) (login, error) {
	file, err := parseAuthFile("auth.json", []byte(text))
	if err != nil {
		return login{}, err
	}
	return file.loginFor(name.Name())
}

func TestAuthFileForms(t *testing.T) {
	for _, c := range []struct{ name, text, want string }{
		{"r.test/a/b", rt.AuthFile("r.test", "p:with:colons"), "p:with:colons"},
		{"r.test/a/b", "\ufeff" + rt.AuthFile("r.test", "p") + "\r\n", "p"},
		{"r.test/a/b", `{"auths":{"r.test":{"password":"host"},"r.test/a":{"password":"namespace"}}}`, "namespace"},
		{"r.test/ab", rt.AuthFile("r.test/a", "p"), ""},
		{"r.test:5000/a", rt.AuthFile("r.test", "p"), ""},
		{"r.test/a", rt.AuthFile("https://r.test/v2/", "p"), "p"},
		{"debian", rt.AuthFile(dockerHubServer, "p"), "p"},
		{"r.test/a", "", ""},
	} {
		name, err := ParseName(c.name)
		testkit.Check(t, err)
		if found, err := loginIn(c.text, name); err != nil || found.credential.Password != c.want {
			t.Errorf("%s in %s: %q, %v; want %q", c.name, c.text, found.credential.Password, err, c.want)
		}
	}
}

func FuzzAuthFile(f *testing.F) {
	f.Add(rt.AuthFile("r.test", "p"))
	f.Add(`{"auths":{"r.test":{"auth":"hunter2"}}}`)
	f.Add(`{"auths":{"r.test":hunter2}}`)
	name, err := ParseName("r.test/a")
	testkit.Check(f, err)
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := loginIn(text, name); err != nil && !strings.HasPrefix(err.Error(), "line ") {
			t.Fatalf("the error gives no line: %v", err)
		}
	})
}

func TestCredentialHelpers(t *testing.T) {
	s := rt.Serve(t, rt.InMemory())
	s.Inject(rt.BasicLogin())
	for _, files := range []map[string]string{
		{rt.Auth: fmt.Sprintf(`{"credHelpers":{%q:"test"}}`, s.Host)},
		{rt.Auth: fmt.Sprintf(`{"credsStore":"test","auths":{%q:{}}}`, s.Host)},
		{rt.Auth: `{"credsStore":"test"}`},
		{rt.Auth: `{"credsStore":"test"}`, rt.Conf: `credential-helpers = ["absent", "containers-auth.json"]`},
		{rt.Conf: `credential-helpers = ["test"]`},
	} {
		machine := rt.Isolate(t)
		script := fmt.Sprintf("#!/bin/sh\nread host; [ \"$1 $host\" = 'get %s' ] && echo '{\"Username\":%q,\"Secret\":%q}'", s.Host, rt.User, rt.Password)
		testkit.Check(t, os.Chmod(machine.Write(t, "docker-credential-test", script), 0o700))
		t.Setenv("PATH", machine.Dir)
		for name, text := range files {
			machine.Write(t, name, text)
		}
		seed(t, s, insecure())
	}
}

func TestTLS(t *testing.T) {
	machine := rt.Isolate(t)
	s := rt.ServeTLS(t, rt.InMemory())
	_, blob := seed(t, s, insecure())

	_, err := fetch(t.Context(), open(t, s, Options{}), blob, 0)
	testkit.WantError(t, err, "unknown authority")

	dir := t.TempDir()
	s.WriteCA(t, dir)
	wantPayload(t, open(t, s, Options{CertDir: dir}), blob, 0)

	s.WriteCA(t, filepath.Join(machine.Path(rt.Certs), s.Host))
	machine.Write(t, rt.Auth, rt.AuthFile(s.Host, rt.Password))
	s.Inject(rt.TokenLogin(100))
	wantPayload(t, open(t, s, Options{}), blob, 0)

	plain := rt.Serve(t, rt.InMemory())
	_, err = fetch(t.Context(), open(t, plain, Options{}), blob, 0)
	if !errors.Is(err, ErrPlainHTTP) {
		t.Errorf("got %v", err)
	}

	s.Inject(rt.Answer(http.StatusAccepted, "Location", plain.HTTP.URL+"/upload"))
	_, err = upload(t.Context(), open(t, s, Options{}), payload)
	testkit.WantError(t, err, "plain HTTP")
	if len(plain.Requests()) > 0 {
		t.Errorf("sent in the clear: %q", plain.Requests())
	}
}

func TestClientCertificates(t *testing.T) {
	machine := rt.Isolate(t)
	server := httptest.NewUnstartedServer(rt.InMemory())
	server.TLS = &tls.Config{ClientAuth: tls.RequireAnyClientCert}
	server.StartTLS()
	defer server.Close()
	s := &rt.Server{Host: server.Listener.Addr().String(), HTTP: server}
	dir := filepath.Join(rt.Certs, s.Host)
	s.WriteCA(t, machine.Path(dir))
	_, err := upload(t.Context(), open(t, s, Options{Retries: -1}), payload)
	testkit.WantError(t, err, s.Host)

	pair := server.TLS.Certificates[0]
	key, err := x509.MarshalPKCS8PrivateKey(pair.PrivateKey)
	testkit.Check(t, err)
	machine.Write(t, dir+"/client.cert", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pair.Certificate[0]})))
	machine.Write(t, dir+"/client.key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
	seed(t, s, Options{})
}
