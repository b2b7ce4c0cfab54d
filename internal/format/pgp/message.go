package pgp

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// maxMessageSize bounds a signed message once it is decompressed.
const maxMessageSize = 1 << 20

// Packet tags, from RFC 9580.
const (
	tagSignature = 2
	tagOnePass   = 4
	tagLiteral   = 11
)

// A Message is what "gpg --sign" writes: data and one signature over it.
type Message struct {
	// Data counts for nothing until Verify has passed Signature.
	Data      []byte
	Signature []byte
}

// ParseMessage takes a signed message apart. It refuses one that holds anything
// else, or several of either part, so that what is checked is what is read.
func ParseMessage(raw []byte) (Message, error) {
	m, err := parseMessage(raw)
	if err != nil {
		return Message{}, fmt.Errorf("not a signed OpenPGP message: %w", err)
	}
	return m, nil
}

func parseMessage(raw []byte) (m Message, _ error) {
	first, err := packet.Read(bytes.NewReader(raw))
	if compressed, ok := first.(*packet.Compressed); ok && err == nil {
		if raw, err = io.ReadAll(io.LimitReader(compressed.Body, maxMessageSize+1)); err != nil {
			return m, err
		}
	}
	if len(raw) > maxMessageSize {
		return m, fmt.Errorf("it exceeds the limit of %d MiB", maxMessageSize>>20)
	}
	seen := map[uint8]bool{}
	for packets := packet.NewOpaqueReader(bytes.NewReader(raw)); ; {
		p, err := packets.Next()
		switch {
		case errors.Is(err, io.EOF) && seen[tagLiteral] && seen[tagSignature]:
			return m, nil
		case errors.Is(err, io.EOF):
			return m, errors.New("it lacks data or a signature")
		case err != nil:
			return m, err
		case seen[p.Tag]:
			return m, errors.New("it has several signatures or texts")
		}
		seen[p.Tag] = true
		if err := m.take(p); err != nil {
			return m, err
		}
	}
}

func (m *Message) take(p *packet.OpaquePacket) error {
	switch p.Tag {
	case tagOnePass: // It only announces the signature.
		return nil
	case tagSignature:
		var whole bytes.Buffer
		err := p.Serialize(&whole)
		m.Signature = whole.Bytes()
		return err
	case tagLiteral:
		parsed, err := p.Parse()
		if literal, ok := parsed.(*packet.LiteralData); ok && err == nil {
			m.Data, err = io.ReadAll(literal.Body)
		}
		return err
	}
	return fmt.Errorf("it has a packet of type %d", p.Tag)
}
