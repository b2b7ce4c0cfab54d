package registrytest

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"fmt"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/testkit"
)

const logName = "rekor.test"

// A Log imitates Rekor. Each entry is alone in a tree of its own.
type Log struct {
	// PublicKey is the path of a PEM file.
	PublicKey string
	signer    Signer
}

// NewLog makes a log with a key of its own.
func NewLog(t testing.TB) Log {
	t.Helper()
	signer := NewSigner(t)
	return Log{signer.PublicKey, signer}
}

// LoggedIn returns a signer whose signatures are entered in a log at a time.
func (s Signer) LoggedIn(log Log, at time.Time) Signer {
	s.log, s.at = &log, at
	return s
}

func (s Signer) der() []byte {
	der, err := x509.MarshalPKIXPublicKey(s.key.Public())
	testkit.Check(s.t, err)
	return der
}

// verifier is the signer's certificate or else its key, as a log records it.
func (s Signer) verifier() []byte {
	if len(s.certificates) > 0 {
		return toPEM(s.certificates[:1])
	}
	return pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: s.der()})
}

func (l Log) id() []byte {
	sum := sha256.Sum256(l.signer.der())
	return sum[:]
}

// enter returns an entry's body, what the log says of it, and its signature over that.
func (l Log) enter(kind string, spec object, at time.Time) (body []byte, promised object, promise []byte) {
	body = testkit.JSON(object{"apiVersion": "0.0.1", "kind": kind, "spec": spec})
	promised = object{"body": body, "integratedTime": at.Unix(), "logID": hex.EncodeToString(l.id()), "logIndex": 0}
	return body, promised, l.signer.sign(testkit.JSON(promised))
}

func hashOf(data []byte) object {
	return object{"algorithm": "sha256", "value": digest.FromBytes(data).Encoded()}
}

// payloadEvidence returns the annotations that vouch for a signed payload.
func (s Signer) payloadEvidence(payload, proof []byte) map[string]string {
	const prefix = "dev.sigstore.cosign/"
	annotations := map[string]string{}
	if len(s.certificates) > 0 {
		annotations[prefix+"certificate"], annotations[prefix+"chain"] = string(s.verifier()), string(toPEM(s.certificates[1:]))
	}
	if s.log != nil {
		_, promised, promise := s.log.enter("hashedrekord", object{
			"data": object{"hash": hashOf(payload)}, "signature": object{"content": proof, "publicKey": object{"content": s.verifier()}},
		}, s.at)
		annotations[prefix+"bundle"] = string(testkit.JSON(object{"SignedEntryTimestamp": promise, "Payload": promised}))
	}
	if s.clock != nil {
		annotations[prefix+"rfc3161timestamp"] = string(testkit.JSON(object{"SignedRFC3161Timestamp": s.clock.stamp(proof, s.at)}))
	}
	return annotations
}

// bundleEvidence returns a bundle's verification material.
func (s Signer) bundleEvidence(envelope object, statement, proof []byte) object {
	material := object{"publicKey": object{"hint": "a key"}}
	if len(s.certificates) > 0 {
		material = object{"certificate": object{"rawBytes": s.certificates[0].Raw}}
	}
	if s.log != nil {
		body, _, promise := s.log.enter("dsse", object{
			"envelopeHash": hashOf(testkit.JSON(envelope)), "payloadHash": hashOf(statement),
			"signatures": []object{{"signature": proof, "verifier": s.verifier()}},
		}, s.at)
		material["tlogEntries"] = []object{{
			"logId": object{"keyId": s.log.id()}, "kindVersion": object{"kind": "dsse", "version": "0.0.1"}, "integratedTime": s.at.Unix(),
			"canonicalizedBody": body, "inclusionPromise": object{"signedEntryTimestamp": promise}, "inclusionProof": s.log.proveInclusion(body),
		}}
	}
	if s.clock != nil {
		material["timestampVerificationData"] = object{"rfc3161Timestamps": []object{{"signedTimestamp": s.clock.stamp(proof, s.at)}}}
	}
	return material
}

func (l Log) proveInclusion(body []byte) object {
	root := sha256.Sum256(append([]byte{0}, body...))
	note := fmt.Sprintf("%s - 1\n1\n%s\n", logName, base64.StdEncoding.EncodeToString(root[:]))
	signed := base64.StdEncoding.EncodeToString(append(l.id()[:4], l.signer.sign([]byte(note))...))
	return object{"treeSize": 1, "rootHash": root[:], "checkpoint": object{"envelope": fmt.Sprintf("%s\n\u2014 %s %s\n", note, logName, signed)}}
}
