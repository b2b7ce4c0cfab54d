package trust_test

import (
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

const accept, reject = `{"type":"insecureAcceptAnything"}`, `{"type":"reject"}`

func named(t testing.TB, text string) trust.Origin {
	t.Helper()
	name, err := registry.ParseName(text)
	testkit.Check(t, err)
	return trust.RegistryOrigin(name)
}

func judge(t testing.TB, text string, origin trust.Origin, img *image.Image) error {
	t.Helper()
	policy, err := trust.LoadPolicy(write(t, text))
	if err != nil {
		return err
	}
	required, err := policy.Requirements(origin)
	if err != nil {
		return err
	}
	return required.Verify(img)
}

func expect(t *testing.T, what string, err error, refusal string) {
	t.Helper()
	if (err == nil) != (refusal == "") || err != nil && !strings.Contains(err.Error(), refusal) {
		t.Errorf("%s: got %v, want %q", what, err, refusal)
	}
}

func TestTheMostSpecificScopeApplies(t *testing.T) {
	scopes := []string{"a.r.test:5000/fleet/os:v1", "a.r.test:5000/fleet/os", "a.r.test:5000/fleet", "a.r.test:5000", "*.r.test", "*.test", ""}
	for i, scope := range scopes {
		rules := []string{fmt.Sprintf("%q:[%s]", scope, accept)}
		for _, other := range append([]string{"a.r.test:5000/fle", "a.r.test", "a.r.test:5000/fleet/os:v2"}, scopes[i+1:]...) {
			rules = append(rules, fmt.Sprintf("%q:[%s]", other, reject))
		}
		policy := "\ufeff" + `{"default":[` + reject + `],` + "\r\n" + `"transports":{"docker":{` + strings.Join(rules, ",") + `}}}`
		expect(t, scope, judge(t, policy, named(t, scopes[0]), signed(t)), "")
		if scope != "" {
			expect(t, scope, judge(t, policy, named(t, "elsewhere.example/fleet/os:v1"), signed(t)), "rejects every image")
		}
	}
}

func TestScopesOfLocalSources(t *testing.T) {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	testkit.Check(t, err)
	testkit.Check(t, os.MkdirAll(dir+"/usb/layout", 0o755))
	testkit.Check(t, os.Symlink("usb/layout", dir+"/link"))
	policy := fmt.Sprintf(`{"default":[%s],"transports":{"oci":{%q:[%s]},"containers-storage":{"[overlay@/s]r.test":[%[3]s],"[/t]":[%[3]s]}}}`, accept, dir+"/usb", reject)
	for path, refusal := range map[string]string{"/usb/layout": "rejects", "/link": "rejects", "/usb2": ""} {
		origin, err := trust.PathOrigin("oci", dir+path)
		testkit.Check(t, err)
		expect(t, path, judge(t, policy, origin, signed(t)), refusal)
	}
	name, err := registry.ParseName("r.test/os")
	testkit.Check(t, err)
	expect(t, "named", judge(t, policy, trust.StorageOrigin("/s", name), signed(t)), "rejects")
	expect(t, "by id", judge(t, policy, trust.StorageOrigin("/s", nil), signed(t)), "")
	expect(t, "whole store", judge(t, policy, trust.StorageOrigin("/t", nil), signed(t)), "rejects")
}

func TestRequirements(t *testing.T) {
	key, stranger := rt.NewSigner(t), rt.NewSigner(t)
	img := signed(t, key.Simple(subject.Descriptor.Digest, "r.test/os:v1"))
	data := base64.StdEncoding.EncodeToString([]byte(read(t, key.PublicKey)))
	expand := strings.NewReplacer("SIGSTORE", `"type":"sigstoreSigned"`, "KEY", `"`+key.PublicKey+`"`, "STRANGER", `"`+stranger.PublicKey+`"`, "DATA", `"`+data+`"`)
	for requirements, refusal := range map[string]string{
		`{SIGSTORE,"keyPath":KEY}`:                               "",
		`{SIGSTORE,"keyPaths":[STRANGER,KEY]}`:                   "",
		`{SIGSTORE,"keyData":DATA}`:                              "",
		`{SIGSTORE,"keyDatas":[DATA]},` + accept:                 "",
		`{SIGSTORE,"keyPath":KEY},{SIGSTORE,"keyPath":STRANGER}`: "made with that key",
		accept + "," + reject:                                    "rejects",
		`{SIGSTORE}`:                                             "exactly one of",
		`{SIGSTORE,"keyPath":KEY,"keyData":DATA}`:                "exactly one of",
		`{SIGSTORE,"keyPath":"/no/such/key"}`:                    "/no/such/key",
		`{SIGSTORE,"keyPath":KEY,"rekorPublicKeyPath":KEY}`:      "rekorPublicKeyPath",
		`{SIGSTORE,"fulcio":{}}`:                                 "fulcio",
		`{SIGSTORE,"pki":{}}`:                                    "pki",
		`{SIGSTORE,"keyPath":KEY,"signedIdentity":{"type":"x"}}`: `signedIdentity "x"`,
		`{"type":"signedBy","keyType":"GPGKeys","keyPath":KEY}`:  "signedBy",
		`{"type":"insecureAcceptAnything","keyPath":KEY}`:        "keyPath",
		`{"type":"reject","Type":"insecureAcceptAnything"}`:      "twice",
		`null`: "cannot check",
		``:     "lists no requirement",
		accept + `],"transports":{"docker":{"r.test":[]}},"default":[` + accept: "twice",
		accept + `],"transport":[`: "unknown field",
	} {
		expect(t, requirements, judge(t, `{"default":[`+expand.Replace(requirements)+`]}`, named(t, "r.test/os:v1"), img), refusal)
	}
	unknownElsewhere := `{"default":[` + accept + `],"transports":{"docker":{"other.test":[{"type":"signedBy"}]}}}`
	expect(t, "unknown in another scope", judge(t, unknownElsewhere, named(t, "r.test/os:v1"), img), "")
}

func TestSignedIdentity(t *testing.T) {
	key := rt.NewSigner(t)
	policy := func(rule string) string {
		return fmt.Sprintf(`{"default":[{"type":"sigstoreSigned","keyPath":%q,"signedIdentity":{"type":%s}}]}`, key.PublicKey, rule)
	}
	const no, remap = "does not allow", `"remapIdentity","prefix":"mirror.test/m","signedPrefix":"r.test"`
	pinned := "r.test/os@" + subject.Descriptor.Digest.String()
	for _, c := range []struct{ rule, wanted, identity, refusal string }{
		{`"matchExact"`, "r.test/os:v1", "r.test/os:v1", ""},
		{`"matchExact"`, pinned, "r.test/os:v1", no},
		{`"matchExact"`, "debian:13", "index.docker.io/library/debian:13", ""},
		{`"matchRepoDigestOrExact"`, "r.test/os:v1", "r.test/os:v2", no},
		{`"matchRepoDigestOrExact"`, "r.test/os", "r.test/os", no},
		{`"matchRepoDigestOrExact"`, pinned, "r.test/os:v2", ""},
		{`"matchRepoDigestOrExact"`, pinned, "r.test/other:v2", no},
		{`"matchRepository"`, "r.test/os:v1", "r.test/os", ""},
		{`"matchRepository"`, "r.test/os:v1", "r.test/os2", no},
		{`"matchRepository"`, "r.test/os:v1", "NOT A NAME", no},
		{`"exactReference","dockerReference":"v.test/os:v1"`, "r.test/os:v9", "v.test/os:v1", ""},
		{`"exactReference","dockerReference":"v.test/os:v1"`, "v.test/os:v9", "v.test/os:v9", no},
		{`"exactRepository","dockerRepository":"v.test/os"`, "r.test/os:v9", "v.test/os", ""},
		{`"exactRepository"`, "r.test/os:v9", "r.test/os", "exactRepository"},
		{remap, "mirror.test/m/os:v1", "r.test/os:v1", ""},
		{remap, "mirror.test/mm/os:v1", "r.testm/os:v1", no},
		{remap, "other.test/os:v1", "other.test/os:v1", ""},
	} {
		img := signed(t, key.Simple(subject.Descriptor.Digest, c.identity))
		expect(t, fmt.Sprint(c), judge(t, policy(c.rule), named(t, c.wanted), img), c.refusal)
	}
	bundled := signed(t, key.Bundle(subject.Descriptor))
	expect(t, "bundle", judge(t, policy(`"matchRepository"`), named(t, "r.test/os"), bundled), "names no image")
	file, err := trust.PathOrigin("oci-archive", "image.tar")
	testkit.Check(t, err)
	expect(t, "file", judge(t, policy(`"matchRepository"`), file, bundled), "needs a registry name")
}

func TestANamedPolicyMustExist(t *testing.T) {
	t.Setenv(trust.PolicyVariable, filepath.Join(t.TempDir(), "gone.json"))
	_, err := trust.LoadPolicy("")
	testkit.WantError(t, err, "gone.json")
}
