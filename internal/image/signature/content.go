package signature

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/format/pgp"
	"github.com/sheaf/sheaf/internal/format/text"
)

const (
	statementType = "application/vnd.in-toto+json"
	// NameAnnotation is the signed annotation by which a bundle names its
	// image. cosign 3 has no field for that.
	NameAnnotation = "docker-reference"
	// maxEnvelopeProofs bounds the signers of one bundle.
	maxEnvelopeProofs = 16
)

// claimTypes holds the value of critical.type in a payload of each format.
var claimTypes = map[Format]string{Cosign: "cosign container image signature", OpenPGP: "atomic container signature"}

// Content is a statement and proofs that have yet to be checked. Nothing in the
// statement counts until a trusted key has verified one of them.
type Content struct {
	// Signed is the bytes that each of Proofs covers.
	Signed []byte
	Proofs [][]byte

	format    Format
	statement []byte
}

// A Claim is what a signer says: that a manifest is good, and may be known by
// a name. The name is usually empty in a bundle.
type Claim struct {
	Manifest digest.Digest
	Name     string
}

// Content takes the signature apart.
func (s Signature) Content() (Content, error) {
	if len(s.Payload) > MaxSize {
		return Content{}, fmt.Errorf("it exceeds the limit of %d MiB", MaxSize>>20)
	}
	switch s.Format() {
	case Bundle:
		return parseBundle(s.Payload)
	case OpenPGP:
		m, err := pgp.ParseMessage(s.Payload)
		return Content{m.Data, [][]byte{m.Signature}, OpenPGP, m.Data}, err
	case Cosign:
		proof, err := base64.StdEncoding.DecodeString(s.Annotations[ProofAnnotation])
		return Content{s.Payload, [][]byte{proof}, Cosign, s.Payload}, err
	}
	return Content{}, fmt.Errorf("%.100q is not a type of signature", s.MediaType)
}

func parseBundle(body []byte) (Content, error) {
	var bundle struct {
		Envelope *struct {
			Payload     []byte `json:"payload"`
			PayloadType string `json:"payloadType"`
			Signatures  []struct {
				Sig []byte `json:"sig"`
			} `json:"signatures"`
		} `json:"dsseEnvelope"`
	}
	if err := text.DecodeJSON(body, &bundle); err != nil {
		return Content{}, err
	}
	envelope := bundle.Envelope
	if envelope == nil || envelope.PayloadType != statementType {
		return Content{}, errors.New("the bundle holds no in-toto statement")
	}
	if len(envelope.Signatures) > maxEnvelopeProofs {
		return Content{}, fmt.Errorf("%d signers in one bundle; the limit is %d", len(envelope.Signatures), maxEnvelopeProofs)
	}
	content := Content{format: Bundle, statement: envelope.Payload}
	// DSSE signs this encoding of the payload and its type, not the payload.
	content.Signed = fmt.Appendf(nil, "DSSEv1 %d %s %d %s", len(statementType), statementType, len(envelope.Payload), envelope.Payload)
	for _, s := range envelope.Signatures {
		content.Proofs = append(content.Proofs, s.Sig)
	}
	return content, nil
}

// Claims reads the statement.
func (c Content) Claims() ([]Claim, error) {
	if c.format == Bundle {
		return parseStatement(c.statement)
	}
	// The format requires a verifier to refuse critical fields it does not know.
	var payload struct {
		Critical struct {
			Type  string `json:"type"`
			Image struct {
				Digest digest.Digest `json:"docker-manifest-digest"`
			} `json:"image"`
			Identity struct {
				Reference string `json:"docker-reference"`
			} `json:"identity"`
		} `json:"critical"`
		Optional json.RawMessage `json:"optional"`
	}
	if err := text.DecodeStrictJSON(c.statement, &payload); err != nil {
		return nil, err
	}
	critical := payload.Critical
	if critical.Type != claimTypes[c.format] {
		return nil, fmt.Errorf("it is a %.100q, not an image signature", critical.Type)
	}
	return []Claim{{critical.Image.Digest, critical.Identity.Reference}}, nil
}

func parseStatement(payload []byte) ([]Claim, error) {
	var statement struct {
		PredicateType string `json:"predicateType"`
		Subject       []struct {
			Name        string                      `json:"name"`
			Digest      map[digest.Algorithm]string `json:"digest"`
			Annotations map[string]json.RawMessage  `json:"annotations"`
		} `json:"subject"`
	}
	if err := text.DecodeJSON(payload, &statement); err != nil {
		return nil, err
	}
	// The same key may attest a failed vulnerability scan of this very image.
	if statement.PredicateType != signPredicate {
		return nil, fmt.Errorf("it is an attestation of type %.100q, not an image signature", statement.PredicateType)
	}
	var claims []Claim
	for _, subject := range statement.Subject {
		var annotated string
		_ = json.Unmarshal(subject.Annotations[NameAnnotation], &annotated) // Anything but a string names nothing.
		for algorithm, encoded := range subject.Digest {
			claims = append(claims, Claim{digest.NewDigestFromEncoded(algorithm, encoded), cmp.Or(subject.Name, annotated)})
		}
	}
	return claims, nil
}
