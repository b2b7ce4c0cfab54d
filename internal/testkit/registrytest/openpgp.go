package registrytest

import (
	"bytes"
	"crypto"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"math/big"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/armor"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/testkit"
)

// A GPG signs images as "podman push --sign-by" does, with a key that was made
// two days ago. Its signatures are dated a minute after that.
type GPG struct {
	// PublicKey is the path of an armoured key.
	PublicKey string
	t         testing.TB
	entity    *openpgp.Entity
	config    *packet.Config
}

// NewGPG makes an RSA key. A lifetime of 0 means for ever.
func NewGPG(t testing.TB, lifetime time.Duration) GPG {
	t.Helper()
	made := time.Now().AddDate(0, 0, -2)
	config := &packet.Config{RSABits: 2048, KeyLifetimeSecs: uint32(lifetime.Seconds()), Time: func() time.Time { return made }}
	entity, err := openpgp.NewEntity("Release", "", "release@example.test", config)
	testkit.Check(t, err)
	made = made.Add(time.Minute)
	g := GPG{t: t, entity: entity, config: config}
	g.PublicKey = g.export(entity)
	return g
}

func (g GPG) export(entity *openpgp.Entity) string {
	var text bytes.Buffer
	w, err := armor.Encode(&text, openpgp.PublicKeyType, nil)
	testkit.Check(g.t, err)
	testkit.Check(g.t, entity.Serialize(w))
	testkit.Check(g.t, w.Close())
	return writeTemp(g.t, "key.asc", append(text.Bytes(), '\n'))
}

// Revoked returns the path of the public key with a revocation.
func (g GPG) Revoked() string {
	revoked := *g.entity
	testkit.Check(g.t, revoked.RevokeKey(packet.KeyCompromised, "", g.config))
	return g.export(&revoked)
}

// Sign signs a manifest digest and a name.
func (g GPG) Sign(d digest.Digest, identity string) []byte {
	var message bytes.Buffer
	w, err := openpgp.Sign(&message, g.entity, &openpgp.FileHints{IsBinary: true}, g.config)
	testkit.Check(g.t, err)
	_, err = w.Write(claim("atomic container signature", d, identity))
	testkit.Check(g.t, err)
	testkit.Check(g.t, w.Close())
	return message.Bytes()
}

// SignV3 is Sign with a packet of version 3, as Red Hat makes them. No library
// writes those; the layout is in RFC 4880, section 5.2.2.
func (g GPG) SignV3(d digest.Digest, identity string) []byte {
	const binaryDocument, algorithmRSA, algorithmSHA256 = 0, 1, 8
	data := claim("atomic container signature", d, identity)
	keyID := binary.BigEndian.AppendUint64(nil, g.entity.PrimaryKey.KeyId)
	typeAndTime := binary.BigEndian.AppendUint32([]byte{binaryDocument}, uint32(g.config.Now().Unix()))
	hashed := sha256.Sum256(slices.Concat(data, typeAndTime))
	proof, err := rsa.SignPKCS1v15(nil, g.entity.PrivateKey.PrivateKey.(*rsa.PrivateKey), crypto.SHA256, hashed[:])
	testkit.Check(g.t, err)
	number := new(big.Int).SetBytes(proof)
	var message bytes.Buffer
	for _, p := range []packet.OpaquePacket{
		{Tag: 4, Contents: slices.Concat([]byte{3, binaryDocument, algorithmSHA256, algorithmRSA}, keyID, []byte{1})},
		{Tag: 11, Contents: slices.Concat([]byte{'b', 0}, typeAndTime[1:], data)},
		{Tag: 2, Contents: slices.Concat([]byte{3, 5}, typeAndTime, keyID, []byte{algorithmRSA, algorithmSHA256}, hashed[:2],
			binary.BigEndian.AppendUint16(nil, uint16(number.BitLen())), number.Bytes())},
	} {
		testkit.Check(g.t, p.Serialize(&message))
	}
	return message.Bytes()
}

// WriteLookaside puts the signatures of a manifest into a lookaside's directory.
func WriteLookaside(t testing.TB, dir, repository string, d digest.Digest, signatures ...[]byte) {
	t.Helper()
	dir = filepath.Join(dir, repository+"@sha256="+d.Encoded())
	testkit.Check(t, os.MkdirAll(dir, 0o755))
	for i, signature := range signatures {
		testkit.Check(t, os.WriteFile(fmt.Sprintf("%s/signature-%d", dir, i+1), signature, 0o644))
	}
}

// WithExtension gives a registry the extension API for OpenPGP signatures.
func WithExtension(backend http.Handler) http.Handler {
	var mu sync.Mutex
	lists := map[string][]json.RawMessage{}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Registry-Supports-Signatures", "1")
		if !strings.HasPrefix(r.URL.Path, "/extensions/v2/") {
			backend.ServeHTTP(w, r)
			return
		}
		mu.Lock()
		defer mu.Unlock()
		if r.Method != http.MethodPut {
			_, _ = w.Write(testkit.JSON(object{"signatures": lists[r.URL.Path]}))
			return
		}
		entry, _ := io.ReadAll(r.Body)
		lists[r.URL.Path] = append(lists[r.URL.Path], entry)
		w.WriteHeader(http.StatusCreated)
	})
}

// PutInExtension stores a signature in a registry that has the extension API.
func (s *Server) PutInExtension(t testing.TB, repository string, d digest.Digest, signature []byte) {
	t.Helper()
	entry := testkit.JSON(object{"schemaVersion": 2, "type": "atomic", "name": d + "@0", "content": signature})
	s.call(t, http.MethodPut, "/extensions/v2/"+repository+"/signatures/"+d.String(), "application/json", entry, http.StatusCreated)
}
