package trust

import (
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/text"
)

// A stanza is the text of one requirement in a policy.
type stanza []byte

// fault puts the line and the key before an error. Keys inside other keys are
// joined with dots.
func (s stanza) fault(key string, err error) error {
	return fmt.Errorf("%s: %w", findKey(text.JSONKeys(s), strings.Split(key, ".")...), err)
}

// material is keys or certificates, in the four ways that a policy has to give
// them: under KEYPath, KEYPaths, KEYData or KEYDatas.
type material struct {
	key   string
	path  string
	paths []string
	data  string
	datas []string
}

// load returns all that m holds, which is nothing if the policy leaves it out.
func load[List ~[]T, T any](s stanza, m material, parse func([]byte) (List, error)) (all List, _ error) {
	var key string
	var values []string
	read := func(path string) ([]byte, error) { return disk.ReadFileAtMost(path, maxFileSize) }
	switch {
	case count(m.path != "", len(m.paths) > 0, m.data != "", len(m.datas) > 0) > 1:
		return nil, s.fault("type", fmt.Errorf("give exactly one of the keys that start with %sPath and %[1]sData", m.key))
	case m.path != "":
		key, values = "Path", []string{m.path}
	case len(m.paths) > 0:
		key, values = "Paths", m.paths
	case m.data != "":
		key, values, read = "Data", []string{m.data}, base64.StdEncoding.DecodeString
	case len(m.datas) > 0:
		key, values, read = "Datas", m.datas, base64.StdEncoding.DecodeString
	default:
		return nil, s.checkAbsent(m.key)
	}
	for _, value := range values {
		data, err := read(value)
		if err != nil {
			return nil, s.fault(m.key+key, err)
		}
		found, err := parse(data)
		if err != nil {
			return nil, s.fault(m.key+key, err)
		}
		all = append(all, found...)
	}
	return all, nil
}

// checkAbsent refuses material that is given but empty. A template with an unset
// variable must not switch off the demand for a log entry.
func (s stanza) checkAbsent(key string) error {
	for _, found := range text.JSONKeys(s) {
		name := strings.Join(found.Path, ".")
		if slices.ContainsFunc([]string{"Path", "Paths", "Data", "Datas"}, func(way string) bool { return strings.EqualFold(name, key+way) }) {
			return s.fault(name, errors.New("it is empty"))
		}
	}
	return nil
}

func count(conditions ...bool) int {
	return len(slices.DeleteFunc(conditions, func(holds bool) bool { return !holds }))
}
