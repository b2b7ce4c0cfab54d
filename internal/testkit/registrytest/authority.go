package registrytest

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/digitorus/timestamp"

	"github.com/sheaf/sheaf/internal/testkit"
)

// An Authority imitates Fulcio, a company's own CA, and a timestamp authority.
// It has a root and an intermediate, valid for a year either way.
type Authority struct {
	// Root and Intermediate are the paths of PEM files.
	Root, Intermediate string
	issuer, stamper    Signer
}

// NewAuthority makes the certificates of an authority.
func NewAuthority(t testing.TB) Authority {
	t.Helper()
	lasting := func(name string, usage x509.KeyUsage) *x509.Certificate {
		return &x509.Certificate{
			Subject: pkix.Name{CommonName: name}, NotBefore: time.Now().AddDate(-1, 0, 0), NotAfter: time.Now().AddDate(1, 0, 0),
			IsCA: usage == x509.KeyUsageCertSign, BasicConstraintsValid: true, KeyUsage: usage,
		}
	}
	root := Signer{t: t}.certify(lasting("root", x509.KeyUsageCertSign))
	issuer := root.certify(lasting("intermediate", x509.KeyUsageCertSign))
	clock := lasting("clock", x509.KeyUsageDigitalSignature)
	// RFC 3161 wants the usage "time stamping" marked critical, which Go would not do.
	usage, err := asn1.Marshal([]asn1.ObjectIdentifier{{1, 3, 6, 1, 5, 5, 7, 3, 8}})
	testkit.Check(t, err)
	clock.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 37}, Critical: true, Value: usage}}
	return Authority{
		writeTemp(t, "root.pem", toPEM(root.certificates)), writeTemp(t, "intermediate.pem", toPEM(issuer.certificates[:1])),
		issuer, root.certify(clock),
	}
}

// certify makes a signer with a certificate from s, or with its own if s has none.
func (s Signer) certify(template *x509.Certificate) Signer {
	holder := NewSigner(s.t)
	parent, key := template, holder.key
	if len(s.certificates) > 0 {
		parent, key = s.certificates[0], s.key
	}
	der, err := x509.CreateCertificate(rand.Reader, template, parent, holder.key.Public(), key)
	testkit.Check(s.t, err)
	certificate, err := x509.ParseCertificate(der)
	testkit.Check(s.t, err)
	holder.certificates = slices.Concat([]*x509.Certificate{certificate}, s.certificates)
	return holder
}

// Issue makes a signer whose certificate is valid for ten minutes from a time.
// subject is an email address, a URI or a host name. oidcIssuer may be empty.
func (a Authority) Issue(subject, oidcIssuer string, from time.Time) Signer {
	leaf := &x509.Certificate{
		NotBefore: from, NotAfter: from.Add(10 * time.Minute),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageCodeSigning},
	}
	switch uri, _ := url.Parse(subject); {
	case uri != nil && uri.Host != "":
		leaf.URIs = []*url.URL{uri}
	case strings.Contains(subject, "@"):
		leaf.EmailAddresses = []string{subject}
	default:
		leaf.DNSNames = []string{subject}
	}
	if oidcIssuer != "" {
		leaf.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 57264, 1, 1}, Value: []byte(oidcIssuer)}}
	}
	return a.issuer.certify(leaf)
}

// WithoutChain returns a signer that sends no certificate but its own.
func (s Signer) WithoutChain() Signer {
	s.certificates = s.certificates[:1]
	return s
}

// Borrowing returns a signer that sends another's certificate as its own.
func (s Signer) Borrowing(other Signer) Signer {
	s.certificates = other.certificates
	return s
}

// StampedBy returns a signer whose signatures have a signed timestamp.
func (s Signer) StampedBy(clock Authority, at time.Time) Signer {
	s.clock, s.at = &clock, at
	return s
}

func (a Authority) stamp(proof []byte, at time.Time) []byte {
	query, err := timestamp.CreateRequest(bytes.NewReader(proof), nil)
	testkit.Check(a.stamper.t, err)
	request, err := timestamp.ParseRequest(query)
	testkit.Check(a.stamper.t, err)
	stamp := timestamp.Timestamp{HashAlgorithm: crypto.SHA256, HashedMessage: request.HashedMessage, Time: at, Policy: asn1.ObjectIdentifier{1, 2, 3}}
	response, err := stamp.CreateResponseWithOpts(a.stamper.certificates[0], a.stamper.key, crypto.SHA256)
	testkit.Check(a.stamper.t, err)
	return response
}

// TrustedRoot writes a trusted_root.json with the authority and these logs.
func (a Authority) TrustedRoot(logs ...Log) string {
	always := object{"start": "2000-01-01T00:00:00Z"}
	describe := func(s Signer) []object {
		var chain []object
		for _, c := range s.certificates {
			chain = append(chain, object{"rawBytes": c.Raw})
		}
		return []object{{"uri": "https://authority.test", "certChain": object{"certificates": chain}, "validFor": always}}
	}
	var listed []object
	for _, l := range logs {
		listed = append(listed, object{
			"baseUrl": "https://" + logName, "hashAlgorithm": "SHA2_256", "logId": object{"keyId": l.id()},
			"publicKey": object{"rawBytes": l.signer.der(), "keyDetails": "PKIX_ECDSA_P256_SHA_256", "validFor": always},
		})
	}
	return writeTemp(a.issuer.t, "trusted_root.json", testkit.JSON(object{
		"mediaType": "application/vnd.dev.sigstore.trustedroot+json;version=0.1",
		"tlogs":     listed, "certificateAuthorities": describe(a.issuer), "timestampAuthorities": describe(a.stamper),
	}))
}

func toPEM(certificates []*x509.Certificate) (text []byte) {
	for _, c := range certificates {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.Raw})...)
	}
	return text
}
