package sigstore

import (
	"bytes"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"

	protobundle "github.com/sigstore/protobuf-specs/gen/pb-go/bundle/v1"
	protocommon "github.com/sigstore/protobuf-specs/gen/pb-go/common/v1"
	protorekor "github.com/sigstore/protobuf-specs/gen/pb-go/rekor/v1"
	"github.com/sigstore/sigstore-go/pkg/bundle"
	"github.com/sigstore/sigstore-go/pkg/verify"

	"github.com/sheaf/sheaf/internal/format/text"
	"github.com/sheaf/sheaf/internal/image/signature"
)

// The annotations in which cosign keeps what a bundle keeps in fields.
const (
	certificateAnnotation = "dev.sigstore.cosign/certificate"
	chainAnnotation       = "dev.sigstore.cosign/chain"
	logEntryAnnotation    = "dev.sigstore.cosign/bundle"
	timestampAnnotation   = "dev.sigstore.cosign/rfc3161timestamp"
)

var errNoCertificate = errors.New("it has no certificate")

// evidence is a signature of either of cosign's formats, as a bundle.
type evidence struct {
	bundle *bundle.Bundle
	// leaf is the signer's certificate, if there is one, and chain the
	// intermediates that came with it.
	leaf  *x509.Certificate
	chain []*x509.Certificate
	// artifact says what the signature is over. Which image that speaks of is
	// for the caller to check.
	artifact verify.ArtifactPolicyOption
}

// readEvidence leaves out the certificate of a payload unless it is wanted.
func readEvidence(s signature.Signature, wantCertificate bool) (e evidence, err error) {
	if s.Format() == signature.Bundle {
		err = e.readBundle(s)
	} else {
		err = e.readPayload(s, wantCertificate)
	}
	if err == nil && wantCertificate && e.leaf == nil {
		err = errNoCertificate
	}
	return e, err
}

func (e *evidence) readBundle(s signature.Signature) error {
	e.bundle, e.artifact = new(bundle.Bundle), verify.WithoutArtifactUnsafe()
	if err := e.bundle.UnmarshalJSON(s.Payload); err != nil {
		return fmt.Errorf("read its bundle: %w", err)
	}
	content, err := e.bundle.VerificationContent()
	if err != nil {
		return fmt.Errorf("read its bundle: %w", err)
	}
	e.leaf = content.Certificate()
	return nil
}

func (e *evidence) readPayload(s signature.Signature, wantCertificate bool) error {
	content, err := s.Content()
	if err != nil {
		return err
	}
	material := &protobundle.VerificationMaterial{
		Content: &protobundle.VerificationMaterial_PublicKey{PublicKey: &protocommon.PublicKeyIdentifier{}},
	}
	if wantCertificate {
		if err := e.readCertificates(s.Annotations); err != nil {
			return err
		}
		material.Content = &protobundle.VerificationMaterial_Certificate{Certificate: &protocommon.X509Certificate{RawBytes: e.leaf.Raw}}
	}
	if material.TlogEntries, err = readLogEntry(s.Annotations[logEntryAnnotation]); err != nil {
		return fmt.Errorf("read its transparency log entry: %w", err)
	}
	var stamp struct{ SignedRFC3161Timestamp []byte }
	if text.DecodeJSON([]byte(s.Annotations[timestampAnnotation]), &stamp) == nil {
		material.TimestampVerificationData = &protobundle.TimestampVerificationData{
			Rfc3161Timestamps: []*protocommon.RFC3161SignedTimestamp{{SignedTimestamp: stamp.SignedRFC3161Timestamp}},
		}
	}
	hashed := sha256.Sum256(s.Payload)
	e.artifact = verify.WithArtifact(bytes.NewReader(s.Payload))
	e.bundle, err = bundle.NewBundle(&protobundle.Bundle{
		// The one version for which a log's promise to include an entry is enough.
		MediaType:            "application/vnd.dev.sigstore.bundle+json;version=0.1",
		VerificationMaterial: material,
		Content: &protobundle.Bundle_MessageSignature{MessageSignature: &protocommon.MessageSignature{
			MessageDigest: &protocommon.HashOutput{Algorithm: protocommon.HashAlgorithm_SHA2_256, Digest: hashed[:]},
			Signature:     content.Proofs[0],
		}},
	})
	if err != nil {
		return fmt.Errorf("read its transparency log entry: %w", err)
	}
	return nil
}

func (e *evidence) readCertificates(annotations map[string]string) error {
	if annotations[certificateAnnotation] == "" {
		return errNoCertificate
	}
	leaves, err := ParseCertificates([]byte(annotations[certificateAnnotation]))
	if err != nil || len(leaves) != 1 {
		return errors.New("its certificate is not one PEM certificate")
	}
	e.leaf = leaves[0]
	if annotations[chainAnnotation] == "" {
		return nil
	}
	chain, err := ParseCertificates([]byte(annotations[chainAnnotation]))
	if err != nil {
		return fmt.Errorf("read its certificate chain: %w", err)
	}
	// The last is the root, on which a signature's own word is worth nothing.
	e.chain = chain[:len(chain)-1]
	return nil
}

func readLogEntry(annotation string) ([]*protorekor.TransparencyLogEntry, error) {
	if annotation == "" {
		return nil, nil
	}
	var entry struct {
		Promise []byte `json:"SignedEntryTimestamp"`
		Payload struct {
			Body           []byte `json:"body"`
			IntegratedTime int64  `json:"integratedTime"`
			LogIndex       int64  `json:"logIndex"`
			LogID          string `json:"logID"`
		} `json:"Payload"`
	}
	if err := text.DecodeStrictJSON([]byte(annotation), &entry); err != nil {
		return nil, err
	}
	logID, err := hex.DecodeString(entry.Payload.LogID)
	return []*protorekor.TransparencyLogEntry{{
		LogIndex: entry.Payload.LogIndex, LogId: &protocommon.LogId{KeyId: logID}, IntegratedTime: entry.Payload.IntegratedTime,
		KindVersion:       &protorekor.KindVersion{Kind: "hashedrekord", Version: "0.0.1"},
		InclusionPromise:  &protorekor.InclusionPromise{SignedEntryTimestamp: entry.Promise},
		CanonicalizedBody: entry.Payload.Body,
	}}, err
}
