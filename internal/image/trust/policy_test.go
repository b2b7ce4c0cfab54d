package trust_test

import (
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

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
	return required.Verify(t.Context(), img)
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
		`{SIGSTORE,"fulcio":{}}`:                                 "fulcio",
		`{SIGSTORE,"pki":{}}`:                                    "pki",
		`{SIGSTORE,"keyPath":KEY,"signedIdentity":{"type":"x"}}`: `signedIdentity "x"`,
		`{"type":"signedBy","keyType":"GPGKeys","keyPath":KEY}`:  "not an OpenPGP key",
		`{"type":"insecureAcceptAnything","keyPath":KEY}`:        "keyPath",
		`{"type":"reject","Type":"insecureAcceptAnything"}`:      "twice",
		`null`: "cannot check",
		``:     "lists no requirement",
		accept + `],"transports":{"docker":{"r.test":[]}},"default":[` + accept: "twice",
		accept + `],"transport":[`: "unknown key",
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

func TestABundleMeetsAPolicyOnlyIfItNamesItsImage(t *testing.T) {
	key, ca, log, then := rt.NewSigner(t), rt.NewAuthority(t), rt.NewLog(t), time.Now().AddDate(0, -1, 0)
	rekor := fmt.Sprintf(`,"rekorPublicKeyPath":%q`, log.PublicKey)
	byKey := fmt.Sprintf(`"keyPath":%q`, key.PublicKey)
	fulcio := fmt.Sprintf(`"fulcio":{"caPath":%q,"oidcIssuer":%q,"subjectEmail":%q}`, ca.Intermediate, issuer, email) + rekor
	pki := fmt.Sprintf(`"pki":{"caRootsPath":%q,"caIntermediatesPath":%q,"subjectEmail":%q}`, ca.Root, ca.Intermediate, email)
	for _, c := range []struct {
		rule          string
		signer        rt.Signer
		name, refusal string
	}{
		{byKey, key, "r.test/os:v1", ""},
		{byKey, key, "r.test/app:v1", "does not allow"},
		{byKey, key, "", "names no image"},
		{byKey + rekor, key.LoggedIn(log, then), "r.test/os:v1", ""},
		{byKey + rekor, key, "r.test/os:v1", "no transparency log entry"},
		{byKey + rekor, key.LoggedIn(rt.NewLog(t), then), "r.test/os:v1", "no trusted transparency log"},
		{fulcio, ca.Issue(email, issuer, then).LoggedIn(log, then), "r.test/os:v1", ""},
		{fulcio, ca.Issue(email, issuer, then).LoggedIn(log, then), "", "names no image"},
		{fulcio, ca.Issue(email, issuer, then).LoggedIn(log, time.Now()), "r.test/os:v1", "outside certificate validity"},
		{pki, ca.Issue(email, "", time.Now().Add(-time.Minute)), "r.test/os:v1", ""},
		{pki, ca.Issue(email, "", then), "r.test/os:v1", "expired"},
	} {
		policy := `{"default":[{"type":"sigstoreSigned",` + c.rule + `}]}`
		expect(t, c.rule+c.name, judge(t, policy, named(t, "r.test/os:v1"), signed(t, c.signer.NamedBundle(subject.Descriptor, c.name))), c.refusal)
	}
}

func TestATypoIsGivenWithItsFileLineAndKey(t *testing.T) {
	const good = `{
  "default": [{"type": "reject"}],
  "transports": {
    "docker": {
      "other.test": [{"type": "reject"}],
      "r.test": [
        {"type": "insecureAcceptAnything"},
        {
          "type": "sigstoreSigned",
          "keyPaths": ["testdata/rsa.pub"],
          "signedIdentity": {"type": "matchRepository"}
        }
      ]
    }
  }
}`
	for _, c := range []struct{ right, wrong, want string }{
		{`"transports"`, `"transport"`, "line 3, key transport: unknown key; the keys here are default, transports"},
		{`"default": [{"type": "reject"}]`, `"default": {"type": "reject"}`, "line 2, key default: the value must be a list"},
		{`"default": [{"type": "reject"}],`, ``, "key default: it is missing"},
		{`"other.test"`, `"r.test"`, `line 6, key transports.docker."r.test": this key appears twice`},
		{`"other.test": [{"type": "reject"}]`, `"other.test": []`, `line 5, key transports.docker."other.test": it lists no requirement`},
		{`"sigstoreSigned",`, `"sigstoreSigned"`, "line 10"},
		{`"sigstoreSigned"`, `"sigstore"`, `line 9, key type: sheaf cannot check requirement "sigstore"`},
		{`"keyPaths"`, `"keyFiles"`, "line 10, key keyFiles: unknown key"},
		{`"keyPaths"`, `"keyPath"`, "line 10, key keyPath: the value must be a string"},
		{`"keyPaths"`, `"keyDatas"`, "line 10, key keyDatas: illegal base64"},
		{`rsa.pub`, `rsa.pem`, "line 10, key keyPaths: open testdata/rsa.pem"},
		{`{"type": "matchRepository"}`, `"matchRepository"`, "line 11, key signedIdentity: the value must be an object"},
		{`{"type": "matchRepository"}`, `{"kind": "matchRepository"}`, "line 11, key signedIdentity.kind: unknown key"},
		{`matchRepository`, `matchRepo`, "line 11, key signedIdentity: sheaf cannot check"},
	} {
		for _, lineEnd := range []string{"\n", "\r\n"} {
			err := judge(t, strings.ReplaceAll(strings.Replace(good, c.right, c.wrong, 1), "\n", lineEnd), named(t, "r.test/os"), signed(t))
			testkit.WantError(t, err, "/file", c.want)
			if goType := regexp.MustCompile(`json:|Go |struct|\[\]\w|trust\.\w`).FindString(err.Error()); goType != "" {
				t.Errorf("%q in: %v", goType, err)
			}
		}
	}
}

func TestScopesThatCanNeverMatch(t *testing.T) {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	testkit.Check(t, err)
	testkit.Check(t, os.Symlink(".", dir+"/link"))
	for _, c := range []struct{ transport, scope, advice string }{
		{"docker", "", ""}, {"docker", "localhost", ""}, {"docker", "r.test:5000", ""}, {"docker", "*.r.test", ""}, {"docker", "*.test", ""},
		{"docker", "docker.io", ""}, {"docker", "docker.io/library", ""}, {"docker", "r.test/os:V1", ""},
		{"docker", "r.test/os@" + subject.Descriptor.Digest.String(), ""},
		{"docker-daemon", "anything", ""}, {"oci", dir, ""}, {"oci-archive", "/not/yet/there", ""}, {"containers-storage", "[overlay@/s]r.test", ""},
		{"Docker", "r.test", `write "docker"`},
		{"docker://", "r.test", `write "docker"`},
		{"registry", "r.test", "no such transport"},
		{"docker", "https://r.test/fleet", `write "r.test/fleet"`},
		{"docker", "r.test/fleet/", `write "r.test/fleet"`},
		{"docker", "r.test/fleet/*", `write "r.test/fleet"`},
		{"docker", "r.test/Fleet", `write "r.test/fleet"`},
		{"docker", "index.docker.io/fleet/os", `write "docker.io/fleet/os"`},
		{"docker", "docker.io/debian:13", `write "docker.io/library/debian:13"`},
		{"docker", "fleet/os", "a scope is"},
		{"docker", "*.r.test/fleet", "a scope is"},
		{"docker", "*", "a scope is"},
		{"oci", "images", "absolute"},
		{"oci", "/", `write ""`},
		{"oci-archive", dir + "/", fmt.Sprintf("write %q", dir)},
		{"oci-archive", dir + "/link", fmt.Sprintf("write %q", dir)},
		{"containers-storage", "r.test/os", "start with the storage"},
	} {
		policy, err := trust.LoadPolicy(write(t, fmt.Sprintf("{\"default\":[%s],\n\"transports\":{%q:{%q:[%[1]s]}}}", accept, c.transport, c.scope)))
		testkit.Check(t, err)
		got := strings.Join(policy.Warnings(), "\n")
		if (got == "") != (c.advice == "") || got != "" && (!strings.Contains(got, c.advice) || !strings.Contains(got, "line 2")) {
			t.Errorf("%v: got %q", c, got)
		}
	}
}

func TestARejectedFileComesWithTheStanzaThatAcceptsIt(t *testing.T) {
	origin, err := trust.PathOrigin("oci-archive", write(t, "a delta"))
	testkit.Check(t, err)
	err = judge(t, `{"default":[`+reject+`]}`, origin, signed(t))
	testkit.WantError(t, err, "rejects")
	_, stanza, _ := strings.Cut(err.Error(), "above it: ")
	testkit.Check(t, judge(t, `{"default":[`+reject+`],"transports":{`+stanza+`}}`, origin, signed(t)))
}
