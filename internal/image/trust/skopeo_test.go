package trust_test

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

const (
	skopeoVariable = "SHEAF_TEST_SKOPEO"
	// oldestSkopeo is the minor version in Debian 13, the first that knows pki.
	oldestSkopeo = 18

	email, issuer = "release@example.test", "https://login.example.test"
)

// A pair is a requirement and a way to sign an image. sheaf must refuse it with
// these words, or accept it if there are none.
type pair struct {
	name, requirement string
	sign              func(p place)
	refusal           string
}

// A place is a repository that holds subject as "v1".
type place struct {
	t                *testing.T
	server           *rt.Server
	repository, name string
	lookaside        string
}

func cosigned(signers ...rt.Signer) func(place) {
	return func(p place) {
		var signatures []testkit.Built
		for _, s := range signers {
			signatures = append(signatures, s.Simple(subject.Descriptor.Digest, p.name))
		}
		p.attach(rt.Together(signatures...))
	}
}

func (p place) attach(signature testkit.Built) {
	p.server.PutImage(p.t, p.repository, rt.SignatureTag(subject.Descriptor.Digest), signature)
}

// put files OpenPGP signatures where the registry keeps them.
func (p place) put(signatures ...[]byte) {
	if p.lookaside == "" {
		for _, s := range signatures {
			p.server.PutInExtension(p.t, p.repository, subject.Descriptor.Digest, s)
		}
		return
	}
	rt.WriteLookaside(p.t, p.lookaside, p.repository, subject.Descriptor.Digest, signatures...)
}

func openPGPPairs(t *testing.T) []pair {
	key, stranger, expired := rt.NewGPG(t, 0), rt.NewGPG(t, 0), rt.NewGPG(t, time.Hour)
	own, other := subject.Descriptor.Digest, another.Descriptor.Digest
	by := func(rest string, args ...any) string {
		return `{"type":"signedBy","keyType":"GPGKeys",` + fmt.Sprintf(rest, args...) + `}`
	}
	byKey := by(`"keyPath":%q`, key.PublicKey)
	plain := func(p place) { p.put(key.Sign(own, p.name)) }
	old := func(p place) { p.put(key.SignV3(own, p.name)) }
	edit := func(signature []byte) []byte { return bytes.Replace(signature, []byte(other), []byte(own), 1) }
	return []pair{
		{"good", byKey, plain, ""},
		{"version 3", byKey, old, ""},
		{"one of the keys", by(`"keyPaths":[%q,%q]`, stranger.PublicKey, key.PublicKey), plain, ""},
		{"key in the policy", by(`"keyData":%q`, base64.StdEncoding.EncodeToString([]byte(read(t, key.PublicKey)))), plain, ""},
		{"good after bad", byKey, func(p place) { p.put(stranger.Sign(own, p.name), key.Sign(own, p.name+"x"), key.Sign(own, p.name)) }, ""},
		{"unsigned", byKey, func(place) {}, "no signature"},
		{"signed with cosign", byKey, cosigned(rt.NewSigner(t)), "no signature made with OpenPGP"},
		{"wrong key", by(`"keyPath":%q`, stranger.PublicKey), plain, "made with that key"},
		{"wrong key, version 3", by(`"keyPath":%q`, stranger.PublicKey), old, "made with that key"},
		{"only one of two signers", byKey + "," + by(`"keyPath":%q`, stranger.PublicKey), plain, "made with that key"},
		{"revoked key", by(`"keyPath":%q`, key.Revoked()), plain, "revoked"},
		{"revoked key, version 3", by(`"keyPath":%q`, key.Revoked()), old, "revoked"},
		{"expired key", by(`"keyPath":%q`, expired.PublicKey), func(p place) { p.put(expired.Sign(own, p.name)) }, "expired"},
		{"expired key, version 3", by(`"keyPath":%q`, expired.PublicKey), func(p place) { p.put(expired.SignV3(own, p.name)) }, "expired"},
		{"other tag", byKey, func(p place) { p.put(key.Sign(own, p.name+"x")) }, "does not allow"},
		{"other tag allowed", by(`"keyPath":%q,"signedIdentity":{"type":"matchRepository"}`, key.PublicKey), func(p place) { p.put(key.Sign(own, p.name+"x")) }, ""},
		{"moved from another image", byKey, func(p place) { p.put(key.Sign(other, p.name)) }, "another image"},
		{"edited, version 3", byKey, func(p place) { p.put(edit(key.SignV3(other, p.name))) }, "bad signature"},
		{"cut short", byKey, func(p place) { p.put(key.SignV3(own, p.name)[:400]) }, "not a signed OpenPGP message"},
		{"two messages in one", byKey, func(p place) { p.put(append(stranger.SignV3(own, p.name), key.SignV3(other, p.name)...)) }, "several signatures"},
		{"no keyType", fmt.Sprintf(`{"type":"signedBy","keyPath":%q}`, key.PublicKey), plain, "keyType"},
	}
}

func sigstorePairs(t *testing.T) []pair {
	key, stranger, log, otherLog := rt.NewSigner(t), rt.NewSigner(t), rt.NewLog(t), rt.NewLog(t)
	ca, otherCA := rt.NewAuthority(t), rt.NewAuthority(t)
	now, then := time.Now().Add(-time.Minute), time.Now().AddDate(0, -1, 0)
	other := another.Descriptor.Digest
	rule := func(rest string, args ...any) string {
		return `{"type":"sigstoreSigned",` + fmt.Sprintf(rest, args...) + `}`
	}
	byKey, logged := rule(`"keyPath":%q`, key.PublicKey), rule(`"keyPath":%q,"rekorPublicKeyPath":%q`, key.PublicKey, log.PublicKey)
	fulcioPart := fmt.Sprintf(`"fulcio":{"caPath":%q,"oidcIssuer":%q,"subjectEmail":%q}`, ca.Root, issuer, email)
	fulcio := rule(`%s,"rekorPublicKeyPath":%q`, fulcioPart, log.PublicKey)
	pki := func(rest string, args ...any) string {
		return rule(`"pki":{"caRootsPath":%q,%s}`, ca.Root, fmt.Sprintf(rest, args...))
	}
	byEmail := pki(`"subjectEmail":%q`, email)
	keyless, employee := ca.Issue(email, issuer, then), ca.Issue(email, "", now)
	// borrowed signs with the log entry of another signature.
	borrowed := func(signer rt.Signer) func(place) {
		return func(p place) {
			const entry = "dev.sigstore.cosign/bundle"
			signature := signer.Simple(subject.Descriptor.Digest, p.name)
			signature.Manifest.Layers[0].Annotations[entry] = signer.Simple(other, p.name).Manifest.Layers[0].Annotations[entry]
			p.attach(rt.Together(signature))
		}
	}
	moved := func(signer rt.Signer) func(place) { return func(p place) { p.attach(signer.Simple(other, p.name)) } }
	backdated := func(p place) {
		late := then.Add(time.Hour)
		signature := keyless.LoggedIn(log, late).Simple(subject.Descriptor.Digest, p.name)
		for name, value := range signature.Manifest.Layers[0].Annotations {
			signature.Manifest.Layers[0].Annotations[name] = strings.Replace(value, fmt.Sprint(late.Unix()), fmt.Sprint(then.Unix()), 1)
		}
		p.attach(rt.Together(signature))
	}
	return []pair{
		{"key", byKey, cosigned(stranger, key), ""},
		{"key: wrong key", byKey, cosigned(stranger), "made with that key"},
		{"key: moved", byKey, moved(key), "another image"},
		{"key: no tag in the name", byKey, func(p place) { p.attach(key.Simple(subject.Descriptor.Digest, strings.TrimSuffix(p.name, ":v1"))) }, "does not allow"},
		{"key: unknown log", byKey, cosigned(key.LoggedIn(otherLog, then)), ""},

		{"log", logged, cosigned(key, key.LoggedIn(log, then)), ""},
		{"log: one of two", rule(`"keyPath":%q,"rekorPublicKeyPaths":[%q,%q]`, key.PublicKey, otherLog.PublicKey, log.PublicKey), cosigned(key.LoggedIn(log, then)), ""},
		{"log: no entry", logged, cosigned(key), "no transparency log entry"},
		{"log: wrong log", logged, cosigned(key.LoggedIn(otherLog, then)), "no trusted transparency log"},
		{"log: wrong key", logged, cosigned(stranger.LoggedIn(log, then)), "made with that key"},
		{"log: entry of another signature", logged, borrowed(key.LoggedIn(log, then)), "does not match"},
		{"log: empty list", rule(`"keyPath":%q,"rekorPublicKeyPaths":[]`, key.PublicKey), cosigned(key), "it is empty"},

		{"fulcio", fulcio, cosigned(key, keyless.LoggedIn(log, then)), ""},
		{"fulcio: wrong email", fulcio, cosigned(ca.Issue("other@example.test", issuer, then).LoggedIn(log, then)), "another identity"},
		{"fulcio: wrong issuer", fulcio, cosigned(ca.Issue(email, issuer+".evil.test", then).LoggedIn(log, then)), "another identity"},
		{"fulcio: no issuer", fulcio, cosigned(employee.LoggedIn(log, now)), "another identity"},
		{"fulcio: wrong authority", fulcio, cosigned(otherCA.Issue(email, issuer, then).LoggedIn(log, then)), "unknown authority"},
		{"fulcio: no chain", fulcio, cosigned(keyless.WithoutChain().LoggedIn(log, then)), "unknown authority"},
		{"fulcio: expired when logged", fulcio, cosigned(keyless.LoggedIn(log, then.Add(time.Hour))), "outside certificate validity"},
		{"fulcio: logged too early", fulcio, cosigned(keyless.LoggedIn(log, then.Add(-time.Hour))), "outside certificate validity"},
		{"fulcio: entry backdated", fulcio, backdated, "no trusted transparency log"},
		{"fulcio: no entry", fulcio, cosigned(ca.Issue(email, issuer, now)), "no transparency log entry"},
		{"fulcio: wrong log", fulcio, cosigned(keyless.LoggedIn(otherLog, then)), "no trusted transparency log"},
		{"fulcio: entry of another signature", fulcio, borrowed(keyless.LoggedIn(log, then)), "does not match"},
		{"fulcio: borrowed certificate", fulcio, cosigned(stranger.Borrowing(keyless).LoggedIn(log, then)), "does not count"},
		{"fulcio: no certificate", fulcio, cosigned(key.LoggedIn(log, then)), "no certificate"},
		{"fulcio: moved", fulcio, moved(keyless.LoggedIn(log, then)), "another image"},
		{"fulcio: no log in the policy", rule("%s", fulcioPart), cosigned(keyless.LoggedIn(log, then)), "rekorPublicKeyPath"},

		{"pki", byEmail, cosigned(employee), ""},
		{"pki: host name", pki(`"subjectHostname":"build.example.test"`), cosigned(ca.Issue("*.example.test", "", now)), ""},
		{"pki: intermediate in the policy", pki(`"caIntermediatesPath":%q,"subjectEmail":%q`, ca.Intermediate, email), cosigned(employee.WithoutChain()), ""},
		{"pki: no intermediate", byEmail, cosigned(employee.WithoutChain()), "unknown authority"},
		{"pki: wrong email", byEmail, cosigned(ca.Issue("other@example.test", "", now)), "another identity"},
		{"pki: wrong host name", pki(`"subjectHostname":"build.example.test"`), cosigned(ca.Issue("other.test", "", now)), "another identity"},
		{"pki: one of both names", pki(`"subjectHostname":"build.example.test","subjectEmail":%q`, email), cosigned(employee), "another identity"},
		{"pki: wrong authority", byEmail, cosigned(otherCA.Issue(email, "", now)), "unknown authority"},
		{"pki: expired", byEmail, cosigned(keyless.LoggedIn(log, then)), "expired"},
		{"pki: borrowed certificate", byEmail, cosigned(stranger.Borrowing(employee)), "key in its certificate"},
		{"pki: moved", byEmail, moved(employee), "another image"},
		{"pki: no subject in the policy", rule(`"pki":{"caRootsPath":%q}`, ca.Root), cosigned(employee), "subjectEmail"},
	}
}

// fetch reads an image with its signatures, as a pull does.
func fetch(t *testing.T, name string) *image.Image {
	t.Helper()
	client := registry.NewClient(registry.Options{TLSVerify: new(false), Retries: -1})
	t.Cleanup(func() { _ = client.Close() })
	remote, err := client.Open(t.Context(), name)
	testkit.Check(t, err)
	img, err := remote.Image(t.Context(), image.Platform{}, nil)
	testkit.Check(t, err)
	signatures, err := remote.Signatures(t.Context(), img)
	testkit.Check(t, err)
	img.Attach(signatures...)
	return img
}

func TestVerdictsAgreeWithSkopeo(t *testing.T) {
	machine, lookaside := rt.Isolate(t), t.TempDir()
	web := rt.Serve(t, http.FileServer(http.Dir(lookaside)))
	ordinary, extended := rt.Serve(t, rt.InMemory()), rt.Serve(t, rt.WithExtension(rt.InMemory()))
	machine.Write(t, rt.RegistriesD+"/test.yaml", fmt.Sprintf(
		"default-docker:\n  use-sigstore-attachments: true\ndocker:\n  %q:\n    lookaside: %s\n", ordinary.Host, web.HTTP.URL))
	skopeo, openPGP := findSkopeo(), openPGPPairs(t)
	for _, group := range []struct {
		name  string
		pairs []pair
		place place
	}{
		{"lookaside", openPGP, place{server: ordinary, lookaside: lookaside}},
		{"extension", openPGP, place{server: extended}},
		{"sigstore", sigstorePairs(t), place{server: ordinary}},
	} {
		for i, c := range group.pairs {
			t.Run(group.name+"/"+c.name, func(t *testing.T) {
				p := group.place
				p.t, p.repository = t, fmt.Sprintf("%s/os%d", group.name, i)
				p.name = p.server.PutImage(t, p.repository, "v1", subject)
				c.sign(p)
				policy := `{"default":[` + c.requirement + `]}`
				expect(t, "sheaf", judge(t, policy, named(t, p.name), fetch(t, p.name)), c.refusal)
				if skopeo != "" {
					askSkopeo(t, skopeo, machine, policy, p.name, c.refusal == "")
				}
			})
		}
	}
	t.Run("skopeo was asked", func(t *testing.T) {
		if skopeo == "" {
			t.Skipf("needs skopeo 1.%d or later, on PATH or named by %s", oldestSkopeo, skopeoVariable)
		}
	})
}

// findSkopeo returns a skopeo that is new enough, or "". One that is named is
// taken as it is, so that a mistake in the name fails the test.
func findSkopeo() string {
	out, _ := exec.Command("skopeo", "--version").Output()
	var major, minor int
	onPath := ""
	if _, err := fmt.Sscanf(string(out), "skopeo version %d.%d", &major, &minor); err == nil && (major > 1 || minor >= oldestSkopeo) {
		onPath = "skopeo"
	}
	return cmp.Or(os.Getenv(skopeoVariable), onPath)
}

func askSkopeo(t *testing.T, skopeo string, machine rt.Machine, policy, name string, accepts bool) {
	t.Helper()
	dir := t.TempDir()
	cmd := exec.CommandContext(t.Context(), skopeo, "--policy", write(t, policy), "--registries.d", machine.Path(rt.RegistriesD),
		"copy", "--src-tls-verify=false", "docker://"+name, "dir:"+dir+"/copy")
	// As another user than root, skopeo keeps its cache below HOME.
	cmd.Env = append(os.Environ(), "HOME="+dir, "XDG_DATA_HOME="+dir, "_CONTAINERS_ROOTLESS_UID=1")
	out, err := cmd.CombinedOutput()
	t.Logf("skopeo: %s", out)
	refused := bytes.Contains(out, []byte("Source image rejected")) || bytes.Contains(out, []byte("invalid policy"))
	if accepts && err != nil || !accepts && !refused {
		t.Errorf("skopeo disagrees: %v", err)
	}
}
