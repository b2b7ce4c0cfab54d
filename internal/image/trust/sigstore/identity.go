package sigstore

import (
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/sigstore/sigstore-go/pkg/fulcio/certificate"
	"github.com/sigstore/sigstore-go/pkg/verify"
)

// ErrHalfIdentity says that an Identity lacks its subject or its issuer. Either
// alone would let in anyone who can get an account somewhere.
var ErrHalfIdentity = errors.New("a keyless signer needs both an identity and an OIDC issuer")

// An Identity is what a Fulcio certificate must say of a signer. An empty field
// demands nothing. As in cosign, a pattern matches anywhere unless it is anchored.
type Identity struct {
	Subject        string `json:"subject,omitempty"`
	SubjectPattern string `json:"subject_pattern,omitempty"`
	Issuer         string `json:"issuer,omitempty"`
	IssuerPattern  string `json:"issuer_pattern,omitempty"`
	// The GitHub Actions run that signed.
	WorkflowName       string `json:"workflow_name,omitempty"`
	WorkflowRef        string `json:"workflow_ref,omitempty"`
	WorkflowRepository string `json:"workflow_repository,omitempty"`
	WorkflowSHA        string `json:"workflow_sha,omitempty"`
	WorkflowTrigger    string `json:"workflow_trigger,omitempty"`
}

// Matcher returns the test that a certificate must pass.
func (i Identity) Matcher() (func(*x509.Certificate) error, error) {
	if i.Subject+i.SubjectPattern == "" || i.Issuer+i.IssuerPattern == "" {
		return nil, ErrHalfIdentity
	}
	wanted, err := verify.NewShortCertificateIdentity(i.Issuer, i.IssuerPattern, i.Subject, i.SubjectPattern)
	if err != nil {
		return nil, fmt.Errorf("read the signer's identity: %w", err)
	}
	wanted.Extensions = certificate.Extensions{
		GithubWorkflowName: i.WorkflowName, GithubWorkflowRef: i.WorkflowRef, GithubWorkflowRepository: i.WorkflowRepository,
		GithubWorkflowSHA: i.WorkflowSHA, GithubWorkflowTrigger: i.WorkflowTrigger,
	}
	return func(leaf *x509.Certificate) error {
		summary, err := certificate.SummarizeCertificate(leaf)
		if err == nil {
			err = wanted.Verify(summary)
		}
		if err != nil {
			return fmt.Errorf("its certificate has another identity: %w", err)
		}
		return nil
	}, nil
}

// Holder says whom a certificate was issued to.
func Holder(leaf *x509.Certificate) string {
	summary, err := certificate.SummarizeCertificate(leaf)
	switch {
	case err == nil && summary.Issuer != "":
		return summary.SubjectAlternativeName + " at " + summary.Issuer
	case err == nil:
		return summary.SubjectAlternativeName
	case len(leaf.DNSNames) > 0:
		return leaf.DNSNames[0]
	}
	return leaf.Subject.String()
}
