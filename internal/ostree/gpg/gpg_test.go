package gpg

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/armor"
	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/testkit"
)

const message = "a commit"

// signed makes a key in 2020 with the given lifetime, and a signature by it.
func signed(t testing.TB, lifetime uint32) (armoured string, signature []byte) {
	config := &packet.Config{Algorithm: packet.PubKeyAlgoEdDSA, KeyLifetimeSecs: lifetime, Time: func() time.Time { return time.Unix(1.6e9, 0) }}
	key, err := openpgp.NewEntity("Release key", "", "", config)
	testkit.Check(t, err)
	var public, sig bytes.Buffer
	w, err := armor.Encode(&public, openpgp.PublicKeyType, nil)
	testkit.Check(t, err)
	testkit.Check(t, key.Serialize(w))
	testkit.Check(t, w.Close())
	testkit.Check(t, openpgp.DetachSign(&sig, key, strings.NewReader(message), config))
	return public.String(), sig.Bytes()
}

func detached(sigs ...[]byte) object.Metadata {
	var values []gvariant.Value
	for _, sig := range sigs {
		values = append(values, gvariant.Bytes(sig))
	}
	return object.Metadata{{Key: signaturesKey, Value: gvariant.Array(signaturesType.Elem(), values...)}}
}

func TestOneGoodSignatureSuffices(t *testing.T) {
	expiredKey, expired := signed(t, 60)
	goodKey, good := signed(t, 0)
	var ring Keyring
	testkit.Check(t, ring.Add([]byte("\ufeff"+strings.ReplaceAll(expiredKey+"\n"+goodKey, "\n", "\r\n"))))
	testkit.WantError(t, ring.Verify([]byte(message), detached(expired, []byte("junk"))), "key has expired", "malformed")
	testkit.Check(t, ring.Verify([]byte(message), detached(expired, good)))
	testkit.WantError(t, ring.Add([]byte("ssh-ed25519 AAAA")), "not an OpenPGP key")
}

func FuzzVerify(f *testing.F) {
	key, sig := signed(f, 0)
	f.Add([]byte(key), sig)
	f.Fuzz(func(t *testing.T, keys, sig []byte) {
		var ring Keyring
		if ring.Add(keys) == nil && ring.Verify([]byte("never signed"), detached(sig)) == nil {
			t.Fatal("a signature of something else was accepted")
		}
	})
}
