package signature_test

import (
	"bytes"
	"compress/flate"
	"slices"
	"testing"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/signature"
	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

var subject = testkit.Image{}.Build().Descriptor

// samples returns a signature of each format, in the order in which Pack puts them.
func samples(t testing.TB) []signature.Signature {
	key, gpg := rt.NewSigner(t), rt.NewGPG(t, 0)
	all := []signature.Signature{
		{MediaType: signature.OpenPGPType, Payload: gpg.Sign(subject.Digest, "r.test/os:v1")},
		{MediaType: signature.OpenPGPType, Payload: compressed(t, gpg.SignV3(subject.Digest, "r.test/os:v1"))},
	}
	for _, built := range []testkit.Built{key.Bundle(subject), key.Simple(subject.Digest, "r.test/os")} {
		layer := built.Manifest.Layers[0]
		all = append(all, signature.Signature{MediaType: layer.MediaType, Payload: built.Blobs[layer.Digest], Annotations: layer.Annotations})
	}
	return all
}

// compressed wraps OpenPGP packets as gpg does.
func compressed(t testing.TB, packets []byte) []byte {
	out := bytes.NewBuffer([]byte{0xa3, 1})
	w, err := flate.NewWriter(out, flate.BestSpeed)
	testkit.Check(t, err)
	_, err = w.Write(packets)
	testkit.Check(t, err)
	testkit.Check(t, w.Close())
	return out.Bytes()
}

func TestSignaturesSurviveEachForm(t *testing.T) {
	all := samples(t)
	for _, s := range all {
		decoded, err := signature.Decode(s.Encode())
		if err != nil || !decoded.Equal(s) || decoded.Subject() != subject.Digest {
			t.Errorf("%s: got %v for %q, %v", s.Format(), decoded.MediaType, decoded.Subject(), err)
		}
	}
	read, err := signature.Read(signature.Pack(subject, slices.Concat(all, all))...)
	if err != nil || !slices.EqualFunc(read, all, signature.Signature.Equal) {
		t.Errorf("%d of %d came back, %v", len(read), len(all), err)
	}
}

func TestACompressedMessageCannotFillMemory(t *testing.T) {
	_, err := signature.Signature{MediaType: signature.OpenPGPType, Payload: compressed(t, make([]byte, 8<<20))}.Content()
	testkit.WantError(t, err, "exceeds the limit")
}

func FuzzDecode(f *testing.F) {
	for _, s := range samples(f) {
		f.Add(s.Encode())
	}
	f.Add([]byte("\xa100")) // compressed in a way that does not exist
	f.Fuzz(func(t *testing.T, blob []byte) {
		s, err := signature.Decode(blob)
		if d := s.Subject(); err == nil && d != "" {
			testkit.Check(t, image.CheckDigest(d))
		}
	})
}
