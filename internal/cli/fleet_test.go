package cli_test

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

// A site is a registry with a private CA and a token login, and the directory
// in which sheaf runs with podman's files for it.
type site struct {
	*rt.Server
	rt.Machine
	t *testing.T
}

func newSite(t *testing.T) site {
	machine, err := rt.NewMachine(t.TempDir())
	testkit.Check(t, err)
	s := site{rt.ServeTLS(t, rt.InMemory()), machine, t}
	s.WriteCA(t, filepath.Join(s.Path(rt.Certs), s.Host))
	s.Write(t, rt.Auth, rt.AuthFile(s.Host, rt.Password))
	s.Inject(rt.TokenLogin(4))
	return s
}

func (s site) command(store string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(s.t.Context(), "sheaf", append([]string{"--store", store}, args...)...)
	cmd.Dir, cmd.Env = s.Dir, append(append(os.Environ(), s.Env()...), "SHEAF_CONFIG_DIRS=")
	return cmd
}

// sheaf runs a command that must succeed and print want.
func (s site) sheaf(want, store string, args ...string) {
	s.t.Helper()
	if out, err := s.command(store, args...).CombinedOutput(); err != nil || !bytes.Contains(out, []byte(want)) {
		s.t.Fatalf("sheaf %q: %v; want %q in:\n%s", args, err, want, out)
	}
}

// refuses runs a command that must fail with one line, and change no file.
func (s site) refuses(want, store string, args ...string) {
	s.t.Helper()
	defer testkit.Unchanged(s.t, s.Dir)()
	out, err := s.command(store, append(args, "-q")...).CombinedOutput()
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.ExitCode() != 1 || bytes.Count(out, []byte("\n")) != 1 || !bytes.Contains(out, []byte(want)) {
		s.t.Errorf("sheaf %q: %v; want exit 1 and one line with %q:\n%s", args, err, want, out)
	}
}

func fleetRelease(n int) testkit.Built {
	return testkit.Image{Layers: [][]byte{testkit.Tar(testkit.File("program", append(testkit.Noise(1, 200_000), byte(n))))}}.Build()
}

func TestAFleetIsUpdatedFromARegistryAndByUSBStick(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	key, stranger := rt.NewSigner(t), rt.NewSigner(t)
	genuine, other := fleetRelease(2), fleetRelease(3)
	v1, v2, v3 := s.PutImage(t, "os", "1", fleetRelease(1)), s.PutImage(t, "os", "2", genuine), s.PutImage(t, "os", "3", other)
	signature, stored := key.Simple(genuine.Descriptor.Digest, s.Host+"/os"), genuine.Descriptor.Digest.String()
	s.PutImage(t, "os", rt.SignatureTag(genuine.Descriptor.Digest), signature)
	for _, device := range []string{"online", "offline"} {
		s.sheaf("Route: layers", device, "pull", v1)
	}

	s.sheaf("published", "ci", "delta", "publish", v2, "--from", v1, "--format", "both")
	s.sheaf("already there", "ci", "delta", "publish", v2, "--from", v1)
	policy := s.Write(t, "signed.json", fmt.Sprintf(`{"default":[{"type":"sigstoreSigned","keyPath":%q,"signedIdentity":{"type":"matchRepository"}}]}`, key.PublicKey))
	s.refuses("no signature", "online", "pull", "--signature-policy", policy, v3)
	s.refuses("made with that key", "online", "pull", "--signature-policy", policy, "--verify-key", stranger.PublicKey, v2)
	s.sheaf("Route: delta", "online", "pull", "--signature-policy", policy, v2)

	// Signatures in the store are embedded by default.
	s.sheaf("", "online", "delta", "create", v1, v2, "update.delta")
	s.sheaf("", "online", "delta", "create", v1, "docker://"+v3, "unsigned.delta")
	s.sheaf("", "online", "delta", "create", v1, "docker://"+v3, "oci:other", "--signature", signature.WriteArchive(t, s.Path("signature.tar")))
	refusals := map[string]string{"unsigned.delta": "no signature", "other": "another image"}
	raw, content := readDeltaLayout(t, s.Path("other"))
	for want, roles := range rt.Disguises {
		refusals[rt.Disguise(t, raw, content, other, genuine, roles).WriteArchive(t, s.Path(fmt.Sprint("forged", len(roles))))] = want
	}
	for _, use := range [][]string{{"import", "-t", "os"}, {"apply", "new.tar"}} {
		with := func(file, key string) []string {
			return append([]string{"delta", use[0], file, "--verify-key", key}, use[1:]...)
		}
		s.refuses("made with that key", "offline", with("update.delta", stranger.PublicKey)...)
		for file, want := range refusals {
			s.refuses(want, "offline", with(file, key.PublicKey)...)
		}
	}
	s.Write(t, rt.Policy, fmt.Sprintf(`{"default":[{"type":"insecureAcceptAnything"}],"transports":{"oci-archive":{"":[`+
		`{"type":"sigstoreSigned","keyPath":%q,"signedIdentity":{"type":"exactRepository","dockerRepository":"%s/os"}}]}}}`, key.PublicKey, s.Host))
	s.refuses("transport oci-archive: it has no signature", "offline", "delta", "import", "unsigned.delta")
	s.sheaf("", "offline", "delta", "apply", "update.delta", "new.tar", "--verify-key", key.PublicKey)
	s.sheaf(stored, "offline", "delta", "import", "update.delta", "-t", "os", "--verify-key", key.PublicKey)

	s.sheaf("Pushed", "online", "push", "update.delta", s.Host+"/deltas:1-2")
	s.sheaf("pushed", "online", "delta", "create", v1, v2, "docker://"+s.Host+"/deltas:again")
	s.sheaf(stored, "third", "delta", "import", "docker://"+s.Host+"/deltas:1-2", "--from", "docker://"+v1, "--verify-key", key.PublicKey)
}

func readDeltaLayout(t *testing.T, dir string) (manifest []byte, content testkit.Blobs) {
	t.Helper()
	d, err := delta.Open(t.Context(), image.Ref{Location: dir}, image.Scratch{})
	testkit.Check(t, err)
	defer d.Close()
	content = testkit.Blobs{}
	files, err := filepath.Glob(dir + "/blobs/sha256/*")
	testkit.Check(t, err)
	for _, file := range files {
		content[digest.Digest("sha256:"+filepath.Base(file))], err = os.ReadFile(file)
		testkit.Check(t, err)
	}
	return d.Raw, content
}

func TestAPullThatIsKilledGoesOnFromTheBytesHeld(t *testing.T) {
	t.Parallel()
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGINT} {
		s, built := newSite(t), fleetRelease(1)
		name, layer := s.PutImage(t, "os", "1", built), built.Manifest.Layers[0]
		// Once sheaf asks for the rest of the layer, it has written the start.
		resuming := make(chan struct{}, 1)
		s.Inject(rt.Fault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if r.Header.Get("Range") == "" {
				rt.Drop(int(layer.Size*9/10))(w, r, next)
				return
			}
			resuming <- struct{}{}
			<-r.Context().Done()
		}).On(layer.Digest.String()))
		var out strings.Builder
		cmd := s.command("device", "pull", name)
		cmd.Stderr = &out
		testkit.Check(t, cmd.Start())
		ended := make(chan error, 1)
		go func() { ended <- cmd.Wait() }()
		select {
		case <-resuming:
			testkit.Check(t, cmd.Process.Signal(signal))
			testkit.WantError(t, <-ended)
		case err := <-ended:
			t.Fatalf("the pull ended first: %v\n%s", err, &out)
		}

		s.Inject()
		s.sheaf("Digest: "+built.Descriptor.Digest.String(), "device", "pull", name)
		if s.Sent() > layer.Size*11/100 {
			t.Errorf("after %v, the next pull moved %d of %d bytes", signal, s.Sent(), layer.Size)
		}
		s.sheaf("", "device", "fsck")
	}
}
