package cli_test

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

func TestADistributionsSignaturesTravelWithItsImages(t *testing.T) {
	t.Parallel()
	s, gpg, key, log := newSite(t), rt.NewGPG(t, 0), rt.NewSigner(t), rt.NewLog(t)
	built := fleetRelease(2)
	v1, v2, own := s.PutImage(t, "os", "1", fleetRelease(1)), s.PutImage(t, "os", "2", built), built.Descriptor.Digest
	s.PutImage(t, "os", rt.SignatureTag(own), key.LoggedIn(log, time.Now()).Simple(own, v2))
	rt.WriteLookaside(t, s.Path("lookaside"), "os", own, gpg.SignV3(own, v2))
	s.sheaf("", "online", "pull", v1)
	identity := fmt.Sprintf(`"signedIdentity":{"type":"exactReference","dockerReference":%q}`, v2)
	policy := "--signature-policy=" + s.Write(t, "vendor.json", fmt.Sprintf(`{"default":[{"type":"signedBy","keyType":"GPGKeys","keyPath":%q,%s},`+
		`{"type":"sigstoreSigned","keyPath":%q,"rekorPublicKeyPath":%q,%[2]s}]}`, gpg.PublicKey, identity, key.PublicKey, log.PublicKey))

	s.refuses("need a lookaside", "online", "pull", policy, v2)
	s.Write(t, rt.RegistriesD+"/vendor.yaml", fmt.Sprintf("docker:\n  %s/os:\n    lookaside: file://%s\n", s.Host, s.Path("lookaside")))
	s.sheaf("release@example.test", "nowhere", "verify", policy, v2)
	s.sheaf("", "online", "pull", policy, v2)
	testkit.Check(t, os.RemoveAll(s.Path("lookaside")))
	s.sheaf("in the store", "online", "verify", policy, v2)
	s.refuses("no signature", "online", "verify", policy, v1)
	s.refuses("no signature", "online", "verify", policy, "docker://"+v2)

	s.sheaf("", "online", "save", v2, "-o", "os.tar")
	s.sheaf("", "online", "delta", "create", v1, v2, "update.delta")
	s.sheaf("only sheaf will find", "online", "push", v2, s.Host+"/copied:2")
	for _, copied := range []string{"os.tar", "update.delta", s.Host + "/copied:2"} {
		s.sheaf("Digest: "+own.String(), "nowhere", "verify", policy, copied)
	}
	s.sheaf("", "offline", "pull", v1)
	s.sheaf("", "offline", "delta", "import", "update.delta", "-t", "os", policy)
	s.sheaf("openpgp", "offline", "verify", "os", "--verify-key", gpg.PublicKey, "--verify-key", rt.NewSigner(t).PublicKey)
	if _, err := os.Stat(s.Path("nowhere")); err == nil {
		t.Error("verify made a store")
	}
}

func TestVerifyAKeylessSignature(t *testing.T) {
	t.Parallel()
	const workflow, issuer = "https://ci.example.test/os/release.yml@refs/heads/main", "https://login.example.test"
	s, ca, log, built, then := newSite(t), rt.NewAuthority(t), rt.NewLog(t), fleetRelease(1), time.Now().AddDate(0, -1, 0)
	name := s.PutImage(t, "os", "1", built)
	s.PutImage(t, "os", "", ca.Issue(workflow, issuer, then).LoggedIn(log, then).Bundle(built.Descriptor))
	keyless := func(command, subject string, more ...string) []string {
		return append([]string{command, name, "--trusted-root", ca.TrustedRoot(log), "--certificate-oidc-issuer", issuer, "--certificate-identity-regexp", subject}, more...)
	}
	out, err := s.command("store", keyless("verify", "^https://ci", "--json")...).Output()
	testkit.Check(t, err)
	var result struct {
		Digest     string
		Signatures []struct{ Format, Signer string }
	}
	testkit.Check(t, json.Unmarshal(out, &result))
	if result.Digest != built.Descriptor.Digest.String() || fmt.Sprint(result.Signatures) != "[{bundle "+workflow+" at "+issuer+"}]" {
		t.Errorf("verify printed %s", out)
	}
	s.sheaf("", "store", keyless("pull", "^https://ci")...)
	s.refuses("another identity", "store", keyless("pull", "^https://other")...)
	s.refuses("another identity", "store", keyless("pull", "^https://ci", "--certificate-github-workflow-trigger", "push")...)
	s.refuses("give --certificate-identity and --certificate-oidc-issuer", "store", "verify", name, "--certificate-identity", workflow)
	s.refuses("nothing was verified", "store", "verify", name)

	s.Write(t, rt.Policy, `{"default":[{"type":"insecureAcceptAnything"}],"transports":{"docker":{"https://r.test":[{"type":"reject"}]}}}`)
	if out, err := s.command("store", keyless("verify", ".")...).CombinedOutput(); err != nil || strings.Count(string(out), "can never match") != 1 {
		t.Errorf("want one warning: %v\n%s", err, out)
	}
}
