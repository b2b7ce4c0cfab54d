package registrytest

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/sheaf/sheaf/internal/testkit"
)

const zotConfig = `{"storage": {"rootDirectory": %q, "gc": false, "dedupe": false},
"http": {"address": "127.0.0.1", "port": "%d"}, "log": {"level": "error"}}`

// Zot runs zot until the test ends, and returns a handler that forwards to it.
// It skips the test if zot is not on PATH.
func Zot(t testing.TB) http.Handler {
	t.Helper()
	testkit.NeedOptional(t, "zot")
	free, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	testkit.Check(t, err)
	address, dir := free.Addr().(*net.TCPAddr), t.TempDir()
	config := filepath.Join(dir, "config.json")
	testkit.Check(t, os.WriteFile(config, fmt.Appendf(nil, zotConfig, filepath.Join(dir, "data"), address.Port), 0o600))
	testkit.Check(t, free.Close())
	cmd := exec.Command("zot", "serve", config)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	testkit.Check(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
		conn, err := net.DialTCP("tcp", nil, address)
		if err == nil {
			testkit.Check(t, conn.Close())
			break
		}
		if time.Now().After(deadline) {
			t.Fatalf("start zot: %v", err)
		}
	}
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: address.String()})
	proxy.ErrorLog = quiet
	return proxy
}
