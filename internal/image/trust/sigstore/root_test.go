package sigstore_test

import (
	"os"
	"testing"

	"github.com/sheaf/sheaf/internal/image/trust/sigstore"
	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

func FuzzTrustedRoot(f *testing.F) {
	sample, err := os.ReadFile(rt.NewAuthority(f).TrustedRoot(rt.NewLog(f)))
	testkit.Check(f, err)
	_, err = sigstore.ParseTrustedRoot(sample)
	testkit.Check(f, err)
	f.Add(sample)
	f.Fuzz(func(t *testing.T, data []byte) {
		_, notRoot := sigstore.ParseTrustedRoot(data)
		if certificates, err := sigstore.ParseCertificates(data); err == nil && (len(certificates) == 0 || notRoot == nil) {
			t.Fatalf("it is %d certificates, and as a root: %v", len(certificates), notRoot)
		}
	})
}
