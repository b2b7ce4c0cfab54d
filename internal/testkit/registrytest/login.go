package registrytest

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

// The one account that the logins know.
const (
	User     = "device"
	Password = "hunter2-secret"
)

func knowsPassword(r *http.Request) bool {
	user, password, _ := r.BasicAuth()
	return user == User && password == Password
}

// BasicLogin wants the password with every request.
func BasicLogin() Fault {
	return Answer(http.StatusUnauthorized, "WWW-Authenticate", `Basic realm="test"`).
		when(func(r *http.Request) bool { return !knowsPassword(r) })
}

var repositoryPath = regexp.MustCompile(`^/v2/(.+)/(manifests|blobs|referrers|tags)/`)

// TokenLogin wants a bearer token for the repository and action at hand.
// /token gives one for the password, and it expires after so many requests.
func TokenLogin(uses int) Fault {
	type grant struct {
		scopes []string
		left   int
	}
	var mu sync.Mutex
	grants := map[string]*grant{}
	spend := func(token, repository, action string) bool {
		mu.Lock()
		defer mu.Unlock()
		g := grants[token]
		if g == nil || g.left == 0 {
			return false
		}
		g.left--
		return repository == "" || slices.ContainsFunc(g.scopes, func(scope string) bool {
			actions, ok := strings.CutPrefix(scope, "repository:"+repository+":")
			return ok && strings.Contains(actions, action)
		})
	}
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.URL.Path == "/token" {
			if !knowsPassword(r) {
				// As careless servers do, it repeats what it was given.
				_, password, _ := r.BasicAuth()
				http.Error(w, fmt.Sprintf(`{"errors":[{"code":"UNAUTHORIZED","message":%q}]}`, password), http.StatusUnauthorized)
				return
			}
			token := rand.Text()
			mu.Lock()
			grants[token] = &grant{r.URL.Query()["scope"], uses}
			mu.Unlock()
			fmt.Fprintf(w, `{"token":%q}`, token)
			return
		}
		repository, action, scheme := "", "push", "http"
		if match := repositoryPath.FindStringSubmatch(r.URL.Path); match != nil {
			repository = match[1]
		}
		if r.Method == http.MethodGet || r.Method == http.MethodHead {
			action = "pull"
		}
		if r.TLS != nil {
			scheme = "https"
		}
		if spend(strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "), repository, action) {
			next.ServeHTTP(w, r)
			return
		}
		challenge := fmt.Sprintf(`Bearer realm="%s://%s/token",service="test",scope="repository:%s:%s"`, scheme, r.Host, repository, action)
		Answer(http.StatusUnauthorized, "WWW-Authenticate", challenge)(w, r, next)
	}
}

// AuthFile returns an auth.json with User and a password for a host or namespace.
func AuthFile(key, password string) string {
	return fmt.Sprintf(`{"auths":{%q:{"auth":%q}}}`, key, base64.StdEncoding.EncodeToString([]byte(User+":"+password)))
}

// A Machine is a directory that stands in for /etc/containers and a home.
type Machine struct{ Dir string }

// The files of a Machine.
const (
	Conf   = "registries.conf"
	Auth   = "auth.json"
	Policy = "policy.json"
	Certs  = "certs.d"

	RegistriesD = "registries.d"

	storageConf = "storage.conf"
)

// NewMachine fills dir with a configuration that accepts every image and
// knows no registry, and gives podman a storage of its own.
func NewMachine(dir string) (Machine, error) {
	for name, text := range map[string]string{
		Conf: "", Auth: "{}", Policy: `{"default":[{"type":"insecureAcceptAnything"}]}`,
		storageConf: fmt.Sprintf("[storage]\ndriver = \"overlay\"\ngraphroot = %q\nrunroot = %q\n", dir+"/podman", dir+"/podman-run"),
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			return Machine{}, err
		}
	}
	return Machine{dir}, nil
}

// Env returns the variables, as NAME=VALUE, that make sheaf use m.
func (m Machine) Env() []string {
	files := map[string]string{
		"CONTAINERS_REGISTRIES_CONF": Conf, "REGISTRY_AUTH_FILE": Auth, "SHEAF_REGISTRIES_DIR": RegistriesD,
		"CONTAINERS_POLICY_JSON": Policy, "SHEAF_CERTS_DIR": Certs, "CONTAINERS_STORAGE_CONF": storageConf,
	}
	var env []string
	for _, name := range slices.Sorted(maps.Keys(files)) {
		env = append(env, name+"="+m.Path(files[name]))
	}
	return env
}

// Path returns the place of one of m's files.
func (m Machine) Path(name string) string { return filepath.Join(m.Dir, name) }

// Write replaces one of m's files, and returns its path.
func (m Machine) Write(t testing.TB, name, text string) string {
	t.Helper()
	testkit.Check(t, os.MkdirAll(filepath.Dir(m.Path(name)), 0o755))
	testkit.Check(t, os.WriteFile(m.Path(name), []byte(text), 0o600))
	return m.Path(name)
}

// Isolate makes this process use a new Machine until the test ends.
func Isolate(t testing.TB) Machine {
	t.Helper()
	m, err := NewMachine(t.TempDir())
	testkit.Check(t, err)
	for _, variable := range m.Env() {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
	return m
}
