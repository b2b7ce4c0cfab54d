package mirror

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"math/big"
	"net"
	"net/http"
	"os"
	"os/exec"
	"runtime"
	"testing"
	"time"

	"golang.org/x/crypto/bcrypt"
	"golang.org/x/sys/unix"

	tk "github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

// clientOf returns a client whose connections belong to another user.
func clientOf(uid int) *http.Client {
	return &http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		// A socket is owned by the filesystem user of the thread that makes it.
		if err := unix.Setfsuid(uid); err != nil {
			return nil, err
		}
		defer func() { _ = unix.Setfsuid(0) }()
		return (&net.Dialer{}).DialContext(ctx, network, address)
	}}}
}

func TestAnotherUserGetsOnlyWhatIsPublic(t *testing.T) {
	t.Parallel()
	tk.NeedRoot(t)
	s := newSite(t, "", release(1).Plain())
	public := tk.Image{Layers: [][]byte{tk.Tar(tk.File("a", "b"))}}.Build()
	s.upstream.PutImage(t, "public", "1", public)
	private := string(s.releases[1].Manifest.Layers[0].Digest)
	// This registry's repositories share their blobs, which a real one's do not.
	s.upstream.Inject(rt.BasicLogin().On("/v2/os/"), rt.Answer(http.StatusNotFound).On("/v2/public/", private))
	m := s.serve(s.sheaf(), "--creds", rt.User+":"+rt.Password, "--allow-user", "4001")
	tk.Check(t, m.fetch(1))
	m.await("route layers")
	const allowed, denied, missing = http.StatusOK, http.StatusForbidden, http.StatusNotFound
	for path, want := range map[string][2]int{
		"/v2/os/manifests/1":          {allowed, denied},
		"/v2/os/tags/list":            {allowed, denied},
		"/v2/os/blobs/" + private:     {allowed, denied},
		"/v2/public/blobs/" + private: {missing, missing},
		"/v2/public/manifests/1":      {allowed, allowed},
		"/v2/public/blobs/" + string(public.Manifest.Layers[0].Digest): {allowed, allowed},
	} {
		if got := [2]int{m.status(clientOf(4001), m.url(path)), m.status(clientOf(4002), m.url(path))}; got != want {
			t.Errorf("%s: the allowed user and another get %v, want %v", path, got, want)
		}
	}
	if status := m.status(http.DefaultClient, m.url("/v2/os/manifests/1"), "Host", "rebound.example"); status != denied {
		t.Errorf("a request under a foreign name has status %d", status)
	}
	s.upstream.HTTP.Close()
	if got := [2]int{m.status(clientOf(4001), m.url("/v2/os/manifests/1")), m.status(clientOf(4002), m.url("/v2/os/manifests/1"))}; got != [2]int{allowed, http.StatusBadGateway} {
		t.Errorf("without a link they get %v", got)
	}
}

// selfSigned writes a certificate for 127.0.0.1, which is its own authority, and its key.
func selfSigned(t *testing.T) (path string, pair tls.Certificate) {
	public, private, err := ed25519.GenerateKey(nil)
	tk.Check(t, err)
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, IsCA: true, BasicConstraintsValid: true,
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	tk.Check(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	tk.Check(t, err)
	both := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...)
	path = t.TempDir() + "/both.pem"
	tk.Check(t, os.WriteFile(path, both, 0o600))
	pair, err = tls.X509KeyPair(both, both)
	tk.Check(t, err)
	return path, pair
}

func TestOverTLSAClientLogsInOrShowsACertificate(t *testing.T) {
	t.Parallel()
	s := newSite(t, "", release(1).Plain())
	own, ownPair := selfSigned(t)
	fleet, member := selfSigned(t)
	_, stranger := selfSigned(t)
	hash, err := bcrypt.GenerateFromPassword([]byte("secret"), bcrypt.MinCost)
	tk.Check(t, err)
	logins := s.machine.Write(t, "htpasswd", "\ufeff# the site\r\ndevice:"+string(hash)+"\r\n")
	m := s.serve(s.sheaf(), "--tls-cert", own, "--tls-key", own, "--client-ca", fleet, "--htpasswd", logins)
	roots := x509.NewCertPool()
	roots.AddCert(ownPair.Leaf)
	for _, c := range []struct {
		certificates []tls.Certificate
		login        string
		passes       bool
	}{{nil, "", false}, {nil, "device:wrong", false}, {nil, "other:secret", false}, {nil, "device:secret", true}, {[]tls.Certificate{member}, "", true}, {[]tls.Certificate{stranger}, "", false}} {
		client := &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, Certificates: c.certificates}}}
		for _, path := range []string{"/v2/os/manifests/1", "/metrics"} {
			resp, _, err := get(client, "https://"+m.address+path, "Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(c.login))) //nolint:bodyclose // get closes it.
			if passes := err == nil && resp.StatusCode == http.StatusOK; passes != c.passes {
				t.Errorf("%s with login %q and %d certificates: passes is %v, %v", path, c.login, len(c.certificates), passes, err)
			}
		}
	}
	// The OpenPGP signature comes through the extension, since a lookaside gets no login.
	tk.Need(t, "skopeo", "gpg")
	s.machine.Write(t, rt.Auth, fmt.Sprintf(`{"auths":{%q:{"auth":%q}}}`, m.address, base64.StdEncoding.EncodeToString([]byte("device:secret"))))
	tk.Check(t, s.copy(1))
}

func TestSystemdPassesTheSocketAndAnIdleMirrorExits(t *testing.T) {
	t.Parallel()
	s := newSite(t, "", release(1).Plain())
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	tk.Check(t, err)
	defer listener.Close()
	socket, err := listener.File()
	tk.Check(t, err)
	defer socket.Close()
	sheaf := s.sheaf().Command("serve", "--upstream", s.upstream.Host, "--exit-when-idle", "2s")
	cmd := exec.Command("sh", append([]string{"-c", `LISTEN_PID=$$ LISTEN_FDS=1 exec "$@"`, "sh"}, sheaf.Args...)...)
	cmd.Env, cmd.ExtraFiles = sheaf.Env, []*os.File{socket}
	answered := make(chan error)
	m := &server{site: s, address: listener.Addr().String()}
	go func() { answered <- m.fetch(1) }() // as the client whose connection starts the unit
	out, err := cmd.CombinedOutput()
	if err != nil || !bytes.Contains(out, []byte("route layers")) {
		t.Fatalf("%v: %s", err, out)
	}
	tk.Check(t, <-answered)
}
