package trust

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"github.com/sheaf/sheaf/internal/format/text"
	"github.com/sheaf/sheaf/internal/image/trust/sigstore"
)

var errRejected = errors.New("it rejects every image from there")

func parseRequirement(s stanza, origin Origin) (Requirements, error) {
	var head struct {
		Type string `json:"type"`
	}
	if err := text.DecodeJSON(s, &head); err != nil {
		return nil, err
	}
	var signedBy signer
	var rule *identityRule
	var err error
	switch head.Type {
	case "insecureAcceptAnything":
		return nil, text.DecodeStrictJSON(s, &head)
	case "reject":
		return nil, errRejected
	case "signedBy":
		signedBy, rule, err = s.parseSignedBy()
	case "sigstoreSigned":
		signedBy, rule, err = s.parseSigstoreSigned()
	default:
		err = s.fault("type", fmt.Errorf("sheaf cannot check requirement %q; it knows insecureAcceptAnything, reject, signedBy and sigstoreSigned", head.Type))
	}
	if err != nil {
		return nil, err
	}
	if rule == nil {
		rule = &identityRule{Type: "matchRepoDigestOrExact"}
	}
	matches, err := rule.matcher(origin.name)
	if err != nil {
		return nil, s.fault("signedIdentity", err)
	}
	return Requirements{{signers: []signer{signedBy}, identityRule: rule.Type, matches: matches}}, nil
}

func (s stanza) parseSignedBy() (signer, *identityRule, error) {
	var rule struct {
		Type     string        `json:"type"`
		KeyType  string        `json:"keyType"`
		KeyPath  string        `json:"keyPath"`
		KeyPaths []string      `json:"keyPaths"`
		KeyData  string        `json:"keyData"`
		Identity *identityRule `json:"signedIdentity"`
	}
	if err := text.DecodeStrictJSON(s, &rule); err != nil {
		return signer{}, nil, err
	}
	if rule.KeyType != "GPGKeys" {
		return signer{}, nil, s.fault("keyType", errors.New(`signedBy needs the keyType "GPGKeys"`))
	}
	keys, err := load(s, material{"key", rule.KeyPath, rule.KeyPaths, rule.KeyData, nil}, parseOpenPGPKeys)
	if err == nil && len(keys) == 0 {
		err = s.fault("keyPath", errors.New("signedBy needs exactly one of keyPath, keyPaths and keyData"))
	}
	return openPGPSigner(keys), rule.Identity, err
}

type fulcioRule struct {
	CAPath       string `json:"caPath"`
	CAData       string `json:"caData"`
	OIDCIssuer   string `json:"oidcIssuer"`
	SubjectEmail string `json:"subjectEmail"`
}

type pkiRule struct {
	RootsPath         string `json:"caRootsPath"`
	RootsData         string `json:"caRootsData"`
	IntermediatesPath string `json:"caIntermediatesPath"`
	IntermediatesData string `json:"caIntermediatesData"`
	SubjectEmail      string `json:"subjectEmail"`
	SubjectHostname   string `json:"subjectHostname"`
}

func (s stanza) parseSigstoreSigned() (signedBy signer, _ *identityRule, _ error) {
	var rule struct {
		Type       string        `json:"type"`
		KeyPath    string        `json:"keyPath"`
		KeyPaths   []string      `json:"keyPaths"`
		KeyData    string        `json:"keyData"`
		KeyDatas   []string      `json:"keyDatas"`
		Fulcio     *fulcioRule   `json:"fulcio"`
		PKI        *pkiRule      `json:"pki"`
		RekorPath  string        `json:"rekorPublicKeyPath"`
		RekorPaths []string      `json:"rekorPublicKeyPaths"`
		RekorData  string        `json:"rekorPublicKeyData"`
		RekorDatas []string      `json:"rekorPublicKeyDatas"`
		Identity   *identityRule `json:"signedIdentity"`
	}
	if err := text.DecodeStrictJSON(s, &rule); err != nil {
		return signer{}, nil, err
	}
	var root sigstore.Root
	logs, err := load(s, material{"rekorPublicKey", rule.RekorPath, rule.RekorPaths, rule.RekorData, rule.RekorDatas}, func(data []byte) ([]publicKey, error) {
		keys, err := parseKeys(data)
		for _, key := range keys {
			err = errors.Join(err, root.AddLog(key.public))
		}
		return keys, err
	})
	if err != nil {
		return signer{}, nil, err
	}
	keys, err := load(s, material{"key", rule.KeyPath, rule.KeyPaths, rule.KeyData, rule.KeyDatas}, parseKeys)
	switch {
	case err != nil:
	case count(len(keys) > 0, rule.Fulcio != nil, rule.PKI != nil) != 1:
		err = s.fault("type", errors.New("sigstoreSigned needs exactly one of keyPath, keyPaths, keyData, keyDatas, fulcio and pki"))
	case rule.Fulcio != nil && len(logs) == 0:
		err = s.fault("fulcio", errors.New("it needs the key of a Rekor log beside it, such as rekorPublicKeyPath"))
	case rule.PKI != nil && len(logs) > 0:
		err = s.fault("pki", errors.New("it cannot be used with the key of a Rekor log"))
	case rule.Fulcio != nil:
		signedBy, err = rule.Fulcio.signer(s, root)
	case rule.PKI != nil:
		signedBy, err = rule.PKI.signer(s)
	default:
		signedBy = keySigner(keys, root)
	}
	return signedBy, rule.Identity, err
}

func (r fulcioRule) signer(s stanza, root sigstore.Root) (signer, error) {
	anchors, err := load(s, material{key: "fulcio.ca", path: r.CAPath, data: r.CAData}, parseCertificates)
	if err != nil {
		return signer{}, err
	}
	if len(anchors) == 0 || r.OIDCIssuer == "" || r.SubjectEmail == "" {
		return signer{}, s.fault("fulcio", errors.New("it needs oidcIssuer, subjectEmail, and caPath or caData"))
	}
	root.AddAuthorities(anchors, nil)
	// The subject is checked apart, since only an email address may match it.
	hasIssuer, err := Identity{Issuer: r.OIDCIssuer, SubjectPattern: "."}.Matcher()
	return certifiedSigner(root.VerifyKeyless, hasIssuer, issuedTo(r.SubjectEmail, "")), err
}

func (r pkiRule) signer(s stanza) (signer, error) {
	anchors, err := load(s, material{key: "pki.caRoots", path: r.RootsPath, data: r.RootsData}, parseCertificates)
	if err != nil {
		return signer{}, err
	}
	if len(anchors) == 0 || r.SubjectEmail+r.SubjectHostname == "" {
		return signer{}, s.fault("pki", errors.New("it needs caRootsPath or caRootsData, and subjectEmail or subjectHostname"))
	}
	intermediates, err := load(s, material{key: "pki.caIntermediates", path: r.IntermediatesPath, data: r.IntermediatesData}, parseCertificates)
	var root sigstore.Root
	root.AddAuthorities(anchors, intermediates)
	return certifiedSigner(root.VerifyCertificate, issuedTo(r.SubjectEmail, r.SubjectHostname)), err
}

func parseCertificates(data []byte) ([]*x509.Certificate, error) {
	return sigstore.ParseCertificates(text.Normalize(data))
}

// issuedTo demands whichever of email and hostname is not empty.
func issuedTo(email, hostname string) func(*x509.Certificate) error {
	return func(leaf *x509.Certificate) error {
		if email != "" && !slices.Contains(leaf.EmailAddresses, email) {
			return fmt.Errorf("its certificate has another identity: it is for %.200q, not for %s", sigstore.Holder(leaf), email)
		}
		if hostname != "" && leaf.VerifyHostname(hostname) != nil {
			return fmt.Errorf("its certificate has another identity: it is for %.200q, not for %s", sigstore.Holder(leaf), hostname)
		}
		return nil
	}
}
