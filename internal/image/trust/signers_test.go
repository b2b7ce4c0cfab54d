package trust_test

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/signature"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

func demand(t *testing.T, signers trust.Signers, img *image.Image) error {
	required, err := signers.Requirements()
	if err != nil {
		return err
	}
	return required.Verify(t.Context(), img)
}

func TestAnyOfSeveralKeysWillDo(t *testing.T) {
	first, second, gpg := rt.NewSigner(t), rt.NewSigner(t), rt.NewGPG(t, 0)
	keys := trust.Signers{Keys: []string{first.PublicKey, second.PublicKey, gpg.PublicKey}}
	testkit.Check(t, demand(t, keys, signed(t, first.Bundle(subject.Descriptor))))
	testkit.Check(t, demand(t, keys, signed(t, second.Bundle(subject.Descriptor))))
	testkit.WantError(t, demand(t, keys, signed(t, rt.NewSigner(t).Bundle(subject.Descriptor))), "made with that key", second.PublicKey)

	img := signed(t)
	img.Attach(signature.Pack(img.Descriptor, []signature.Signature{{MediaType: signature.OpenPGPType, Payload: gpg.Sign(img.Digest(), "r.test/os:v1")}})...)
	testkit.Check(t, demand(t, keys, img))
	keys.Keys = append(keys.Keys, gpg.Revoked())
	testkit.WantError(t, demand(t, keys, img), "revoked")
}

func TestKeylessSignatures(t *testing.T) {
	const workflow = "https://ci.example.test/fleet/os/release.yml@refs/heads/main"
	ca, otherCA, log, key := rt.NewAuthority(t), rt.NewAuthority(t), rt.NewLog(t), rt.NewSigner(t)
	then := time.Now().AddDate(0, -1, 0)
	holder := ca.Issue(workflow, issuer, then)
	logged, withLog, withoutLog := holder.LoggedIn(log, then), ca.TrustedRoot(log), ca.TrustedRoot()
	withCertificateLog := write(t, strings.Replace(read(t, withLog), `"tlogs"`, `"ctlogs"`, 1))
	exact := trust.Identity{Subject: workflow, Issuer: issuer}
	by := func(identity trust.Identity, root string) trust.Signers {
		return trust.Signers{Identity: identity, TrustedRoot: root}
	}
	t.Setenv("TUF_ROOT", t.TempDir())
	for name, c := range map[string]struct {
		signers trust.Signers
		signer  rt.Signer
		refusal string
	}{
		"exact":                     {by(exact, withLog), logged, ""},
		"patterns":                  {by(trust.Identity{SubjectPattern: `^https://ci\.example\.test/fleet/`, IssuerPattern: "login"}, withLog), logged, ""},
		"other subject":             {by(trust.Identity{Subject: workflow + "x", Issuer: issuer}, withLog), logged, "another identity"},
		"other pattern":             {by(trust.Identity{SubjectPattern: "^fleet", Issuer: issuer}, withLog), logged, "another identity"},
		"other issuer":              {by(trust.Identity{Subject: workflow, Issuer: issuer + "x"}, withLog), logged, "another identity"},
		"other trigger":             {by(trust.Identity{Subject: workflow, Issuer: issuer, WorkflowTrigger: "push"}, withLog), logged, "another identity"},
		"other authority":           {by(exact, otherCA.TrustedRoot(log)), logged, "not trusted"},
		"no log entry":              {by(exact, withLog), holder.StampedBy(ca, then), "no transparency log entry"},
		"timestamp":                 {by(exact, withoutLog), holder.StampedBy(ca, then.Add(time.Minute)), ""},
		"late timestamp":            {by(exact, withoutLog), holder.StampedBy(ca, then.Add(time.Hour)), "expired"},
		"timestamp from a stranger": {by(exact, withoutLog), holder.StampedBy(otherCA, then), "when it was made"},
		"no time":                   {by(exact, withoutLog), ca.Issue(workflow, issuer, time.Now().Add(-time.Minute)), "when it was made"},
		"not in a certificate log":  {by(exact, withCertificateLog), holder.StampedBy(ca, then.Add(time.Minute)), "signed certificate timestamp"},
		"by a key":                  {by(exact, withLog), key.LoggedIn(log, then), "no certificate"},
		"logged key":                {trust.Signers{Keys: []string{key.PublicKey}, TrustedRoot: withLog}, key.LoggedIn(log, then), ""},
		"key without a log entry":   {trust.Signers{Keys: []string{key.PublicKey}, TrustedRoot: withLog}, key, "no transparency log entry"},
		"no issuer":                 {by(trust.Identity{Subject: workflow}, withLog), logged, "needs both"},
		"bad pattern":               {by(trust.Identity{SubjectPattern: "(", Issuer: issuer}, withLog), logged, "missing closing"},
		"no root":                   {by(exact, ""), logged, "there is none at"},
		"a key for a root":          {by(exact, key.PublicKey), logged, "not a sigstore trusted root"},
		"only a root":               {trust.Signers{TrustedRoot: withLog}, logged, "does not say who"},
	} {
		expect(t, name+", payload", demand(t, c.signers, signed(t, c.signer.Simple(subject.Descriptor.Digest, "r.test/os"))), c.refusal)
		expect(t, name+", bundle", demand(t, c.signers, signed(t, c.signer.Bundle(subject.Descriptor))), c.refusal)
	}
	expect(t, "moved", demand(t, by(exact, withLog), signed(t, logged.Bundle(another.Descriptor))), "another image")

	cached := filepath.Join(os.Getenv("TUF_ROOT"), "tuf-repo-cdn.sigstore.dev/targets/trusted_root.json")
	testkit.Check(t, os.MkdirAll(filepath.Dir(cached), 0o755))
	testkit.Check(t, os.Rename(withLog, cached))
	expect(t, "cosign's root", demand(t, by(exact, ""), signed(t, logged.Bundle(subject.Descriptor))), "")
}

func TestSavedSignersOutliveTheirFiles(t *testing.T) {
	key, ca, log, now := rt.NewSigner(t), rt.NewAuthority(t), rt.NewLog(t), time.Now()
	signers := trust.Signers{Keys: []string{key.PublicKey}, Identity: trust.Identity{Subject: email, Issuer: issuer}, TrustedRoot: ca.TrustedRoot(log)}
	data, err := signers.Save()
	testkit.Check(t, errors.Join(err, os.Remove(key.PublicKey), os.Remove(signers.TrustedRoot)))
	saved := trust.Signers{Saved: write(t, string(data))}
	byKey, keyless := key.LoggedIn(log, now).Bundle(subject.Descriptor), ca.Issue(email, issuer, now).LoggedIn(log, now).Bundle(subject.Descriptor)
	testkit.Check(t, demand(t, saved, signed(t, byKey, keyless)))
	testkit.WantError(t, demand(t, saved, signed(t, byKey)), email)
	testkit.WantError(t, demand(t, saved, signed(t, keyless)), key.PublicKey)
	if again, err := saved.Save(); err != nil || !bytes.Equal(again, data) {
		t.Errorf("saved again: %s, %v", again, err)
	}
	for text, want := range map[string]string{"": "line 1", `{"version":1}`: "names none", `{"version":2,"novel":1}`: "newer sheaf"} {
		testkit.WantError(t, demand(t, trust.Signers{Saved: write(t, text)}, signed(t)), want)
	}
}
