// Package pgp owns the reading of OpenPGP keys and signed messages, and the
// checking of signatures. It needs no gpg program.
package pgp

import (
	"bytes"
	"errors"
	"fmt"
	"strings"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/armor"
)

// Keys are trusted public keys.
type Keys = openpgp.EntityList

// ParseKeys reads the keys in data, which is binary or any number of armoured
// blocks. It passes over keys of an unknown kind if there are others.
func ParseKeys(data []byte) (Keys, error) {
	binary, err := dearmor(data)
	if err != nil {
		return nil, err
	}
	keys, err := openpgp.ReadKeyRing(bytes.NewReader(binary))
	if err != nil {
		return nil, fmt.Errorf("not an OpenPGP key: %w; make one with gpg --export", err)
	}
	return keys, nil
}

func dearmor(data []byte) ([]byte, error) {
	const begin = "-----BEGIN PGP "
	if len(data) == 0 || data[0] >= 0x80 && !bytes.HasPrefix(data, []byte("\ufeff")) {
		return data, nil
	}
	blocks := strings.Split(string(data), begin)[1:]
	if len(blocks) == 0 {
		return nil, errors.New("not an OpenPGP key; make one with gpg --export")
	}
	var binary bytes.Buffer
	for _, text := range blocks {
		block, err := armor.Decode(strings.NewReader(begin + text + "\n"))
		if err == nil {
			_, err = binary.ReadFrom(block.Body)
		}
		if err != nil {
			return nil, fmt.Errorf("damaged armour: %w", err)
		}
	}
	return binary.Bytes(), nil
}
