package transfer

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"path/filepath"
	"testing"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

func requiring(t *testing.T, keys ...string) (opts PullOptions) {
	t.Helper()
	opts.Add.KeepBlobs = true
	var all trust.Requirements
	for _, key := range keys {
		required, err := trust.Signers{Keys: []string{key}}.Requirements()
		testkit.Check(t, err)
		all = append(all, required...)
	}
	var err error
	opts.Gate, err = trust.Policy{}.Gate(all)
	testkit.Check(t, err)
	return opts
}

func (d *device) mustVerify(name string, keys ...string) {
	d.t.Helper()
	pulled, err := d.pull(name, requiring(d.t, keys...))
	if err != nil || pulled.Verified != (len(keys) > 0) {
		d.t.Fatalf("pull %s: %+v, %v", name, pulled, err)
	}
}

func TestWhatIsNotSignedByTheKeyIsRefusedBeforeAnyDownload(t *testing.T) {
	eachRegistry(t, func(t *testing.T, s *rt.Server) {
		names, built := releases(t, s, 4)
		key, stranger := rt.NewSigner(t), rt.NewSigner(t)
		for n, signature := range map[int]testkit.Built{
			3: stranger.Simple(built[3].Descriptor.Digest, names[3]),
			4: key.Simple(built[1].Descriptor.Digest, names[4]),
		} {
			s.PutImage(t, repository, rt.SignatureTag(built[n].Descriptor.Digest), signature)
		}
		d := newDevice(t, names[1])
		defer d.unchanged()()
		s.Inject()
		for n, want := range map[int]string{1: "no signature", 2: "no signature", 3: "made with that key", 4: "another image"} {
			_, err := d.pull(names[n], requiring(t, key.PublicKey))
			testkit.WantError(t, err, want)
			wantNoRequest(t, s, built[n].Manifest.Layers[1].Digest.String())
		}
		s.Inject(rt.Answer(500).On(".sig"))
		_, err := d.pull(names[2], requiring(t, key.PublicKey))
		testkit.WantError(t, err, "no signature", "500")
	})
}

func TestSignaturesMadeAfterAPullAreFound(t *testing.T) {
	s := inMemory(t)
	names, built := releases(t, s, 1)
	d := newDevice(t, names[1])
	first, second := rt.NewSigner(t), rt.NewSigner(t)
	s.PutImage(t, repository, "", first.Bundle(built[1].Descriptor))
	d.mustVerify(names[1], first.PublicKey)
	s.PutImage(t, repository, "", second.Bundle(built[1].Descriptor))
	_, err := d.pull(names[1], PullOptions{RefreshSignatures: true})
	testkit.Check(t, err)
	_, err = requiring(t, first.PublicKey, second.PublicKey).Gate.Admit(t.Context(), d.wantImage(names[1], built[1]))
	testkit.Check(t, err)
}

func TestPushAndSaveCarrySignatures(t *testing.T) {
	eachRegistry(t, func(t *testing.T, dest *rt.Server) {
		s := rt.Serve(t, rt.InMemory())
		built, index := on("arm64", release(1)).Build(), multiPlatform(on("arm64", release(1)), on("riscv64", release(2)))
		name := s.PutImage(t, repository, "v1", index)
		simple, bundled, ofIndex, theirs := rt.NewSigner(t), rt.NewSigner(t), rt.NewSigner(t), rt.NewSigner(t)
		own := built.Descriptor.Digest
		s.PutImage(t, repository, rt.SignatureTag(own), simple.Simple(own, name))
		s.PutImage(t, repository, "", bundled.Bundle(built.Descriptor))
		s.PutImage(t, repository, rt.SignatureTag(index.Descriptor.Digest), ofIndex.Simple(index.Descriptor.Digest, name))
		dest.PutImage(t, repository, rt.SignatureTag(own), theirs.Simple(own, name))
		keys := []string{simple.PublicKey, bundled.PublicKey, ofIndex.PublicKey}

		d := newDevice(t)
		d.platform = image.Platform{OS: "linux", Architecture: "arm64"}
		d.mustVerify(name)
		copied := dest.Host + "/" + repository + ":copy"
		d.push(name, copied)
		newDevice(t).mustVerify(copied, append(keys, theirs.PublicKey)...)
		dest.Inject()
		d.push(name, copied)
		wantNoRequest(t, dest, "POST")
		wantNoRequest(t, dest, "PUT", "sha256-")

		archive := image.Ref{Location: filepath.Join(t.TempDir(), "image.tar")}
		_, err := image.Write(t.Context(), d.wantImage(name, built), archive, image.WriteOptions{})
		testkit.Check(t, err)
		saved, err := image.Open(t.Context(), archive, d.platform, d.Scratch())
		testkit.Check(t, err)
		defer saved.Close()
		_, err = Pull(t.Context(), newDevice(t).Store, saved, nil, requiring(t, keys...))
		testkit.Check(t, err)
	})
}

func TestCosignAndSheafVerifyEachOthersCopies(t *testing.T) {
	eachRegistry(t, func(t *testing.T, s *rt.Server) {
		const simple = "--new-bundle-format=false"
		for tag, flags := range map[string]struct{ sign, verify []string }{
			"bundle":   {},
			"simple":   {[]string{simple}, []string{simple}},
			"referrer": {[]string{simple, "--registry-referrers-mode=oci-1-1"}, []string{simple, "--experimental-oci11"}},
		} {
			key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
			testkit.Check(t, err)
			cosign := rt.NewCosign(t, key)
			name := s.PutImage(t, "signed/"+tag, "v1", release(1).Build())
			cosign.Sign(name, flags.sign...)
			d := newDevice(t)
			d.mustVerify(name, cosign.PublicKey)
			copied := s.Host + "/copied/" + tag
			d.push(name, copied)
			cosign.Verify(copied, flags.verify...)
		}
	})
}
