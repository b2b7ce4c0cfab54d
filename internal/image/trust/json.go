package trust

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
)

// decodeStrict decodes JSON on which a decision rests. encoding/json alone
// would drop a misspelt field and let the last of two equal ones win, and
// either can turn a requirement into a pass.
func decodeStrict[T any](text []byte, into *T) error {
	if !json.Valid(text) {
		return json.Unmarshal(text, new(json.RawMessage)) // Says where.
	}
	if err := checkUniqueKeys(json.NewDecoder(bytes.NewReader(text)), 0); err != nil {
		return err
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	return decoder.Decode(into)
}

const maxJSONDepth = 32

// checkUniqueKeys consumes one value. It compares keys without regard to case
// because encoding/json matches them to fields in that way.
func checkUniqueKeys(d *json.Decoder, depth int) error {
	token, err := d.Token()
	if err != nil {
		return err
	}
	open, nested := token.(json.Delim)
	if !nested {
		return nil
	}
	if depth == maxJSONDepth {
		return errors.New("JSON is nested too deeply")
	}
	seen := map[string]bool{}
	for d.More() {
		if open == '{' {
			if token, err = d.Token(); err != nil {
				return err
			}
			key := strings.ToUpper(strings.ToLower(fmt.Sprint(token)))
			if seen[key] {
				return fmt.Errorf("key %q appears twice", token)
			}
			seen[key] = true
		}
		if err := checkUniqueKeys(d, depth+1); err != nil {
			return err
		}
	}
	_, err = d.Token()
	return err
}
