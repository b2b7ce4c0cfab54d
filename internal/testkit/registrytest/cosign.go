package registrytest

import (
	"crypto"
	"crypto/x509"
	"encoding/pem"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

// Cosign is the real program with one key, kept away from every service of
// sigstore's.
type Cosign struct {
	// PublicKey is the path of a PEM file.
	PublicKey string
	t         testing.TB
	dir       string
	env       []string
}

// NewCosign gives cosign a key. It skips the test if cosign is not on PATH.
func NewCosign(t testing.TB, key crypto.Signer) Cosign {
	t.Helper()
	testkit.NeedOptional(t, "cosign")
	// Only requests for other hosts than 127.0.0.1 go to a proxy.
	outside := Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		t.Errorf("cosign tried to reach %s", r.Host)
		w.WriteHeader(http.StatusForbidden)
	}))
	dir := t.TempDir()
	c := Cosign{filepath.Join(dir, "cosign.pub"), t, dir, []string{
		"HOME=" + dir, "COSIGN_PASSWORD=", "COSIGN_EXPERIMENTAL=1", // for --registry-referrers-mode
		"HTTP_PROXY=" + outside.HTTP.URL, "HTTPS_PROXY=" + outside.HTTP.URL,
	}}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	testkit.Check(t, err)
	testkit.Check(t, os.WriteFile(filepath.Join(dir, "key.pem"), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), 0o600))
	c.run("import-key-pair", "--key", "key.pem", "--output-key-prefix", "cosign")
	return c
}

func (c Cosign) run(args ...string) {
	c.t.Helper()
	cmd := exec.CommandContext(c.t.Context(), "cosign", args...)
	cmd.Dir, cmd.Env = c.dir, c.env
	if out, err := cmd.CombinedOutput(); err != nil {
		c.t.Fatalf("cosign %q: %v\n%s", args, err, out)
	}
}

// Sign signs the image of that name, in a bundle unless flags say otherwise.
func (c Cosign) Sign(name string, flags ...string) {
	c.t.Helper()
	c.run(append([]string{"sign", "--key", "cosign.key", "--use-signing-config=false", "--tlog-upload=false", "--allow-http-registry", name}, flags...)...)
}

// Verify fails the test unless cosign finds the image signed by the key.
func (c Cosign) Verify(name string, flags ...string) {
	c.t.Helper()
	c.run(append([]string{"verify", "--key", c.PublicKey, "--insecure-ignore-tlog", "--allow-http-registry", name}, flags...)...)
}
