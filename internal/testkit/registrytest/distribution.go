package registrytest

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"syscall"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

const distributionConfig = `version: 0.1
log: {level: info, accesslog: {disabled: true}}
storage: {filesystem: {rootdirectory: %q}, delete: {enabled: true}}
http: {addr: "127.0.0.1:0", relativeurls: true, secret: test}
`

var listening = regexp.MustCompile(`listening on (127\.0\.0\.1:\d+)`)

// Distribution runs docker-registry until the test ends, and returns a handler
// that forwards to it. It skips the test if the program is missing.
func Distribution(t testing.TB) http.Handler {
	t.Helper()
	testkit.Need(t, "docker-registry")
	address, stop, err := StartDistribution(t.TempDir())
	testkit.Check(t, err)
	t.Cleanup(stop)
	return Forward(address)
}

// Forward returns a handler that passes requests on to a server on this machine.
func Forward(address string) http.Handler {
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: address})
	proxy.ErrorLog = quiet
	return proxy
}

// StartDistribution runs docker-registry with its data in dir.
func StartDistribution(dir string) (address string, stop func(), err error) {
	config := filepath.Join(dir, "config.yml")
	if err := os.WriteFile(config, fmt.Appendf(nil, distributionConfig, filepath.Join(dir, "data")), 0o600); err != nil {
		return "", nil, err
	}
	cmd := exec.Command("docker-registry", "serve", config)
	cmd.Env = []string{} // It reads every REGISTRY_* variable as a setting.
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	output, err := cmd.StderrPipe()
	if err != nil {
		return "", nil, err
	}
	if err := cmd.Start(); err != nil {
		return "", nil, err
	}
	stop = func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	}
	var last string
	for lines := bufio.NewScanner(output); lines.Scan(); last = lines.Text() {
		if found := listening.FindStringSubmatch(lines.Text()); found != nil {
			go func() { _, _ = io.Copy(io.Discard, output) }()
			return found[1], stop, nil
		}
	}
	stop()
	return "", nil, fmt.Errorf("start docker-registry: %s", last)
}
