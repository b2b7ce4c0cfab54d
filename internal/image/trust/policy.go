package trust

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/text"
)

// PolicyVariable names the environment variable that chooses a policy file.
const PolicyVariable = "CONTAINERS_POLICY_JSON"

// A Policy is a containers-policy.json. The zero Policy accepts every image.
type Policy struct {
	path  string
	rules *policyFile
}

// Requirements stay undecoded until they apply, so that one which sheaf does
// not know stops only the images in its scope.
type policyFile struct {
	Default    []json.RawMessage                       `json:"default"`
	Transports map[string]map[string][]json.RawMessage `json:"transports"`

	text []byte
	keys []text.JSONKey
}

// LoadPolicy reads the policy at path, or else the one that podman would use.
// If there is none, the policy accepts every image; but a file that path or
// PolicyVariable names must exist.
func LoadPolicy(path string) (Policy, error) {
	if path == "" {
		path = os.Getenv(PolicyVariable)
	}
	if path != "" {
		return readPolicy(path)
	}
	candidates := []string{"/etc/containers/policy.json", "/usr/share/containers/policy.json"}
	if dir, err := os.UserConfigDir(); err == nil {
		candidates = append([]string{filepath.Join(dir, "containers/policy.json")}, candidates...)
	}
	return firstPolicy(candidates)
}

func firstPolicy(candidates []string) (Policy, error) {
	for _, path := range candidates {
		// Lstat, because a dangling link is a policy that has gone missing.
		if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
			return readPolicy(path)
		}
	}
	return Policy{}, nil
}

func readPolicy(path string) (Policy, error) {
	data, err := disk.ReadFileAtMost(path, maxFileSize)
	if err != nil {
		return Policy{}, fmt.Errorf("read policy: %w", err)
	}
	rules, err := parsePolicy(data)
	if err != nil {
		return Policy{}, fmt.Errorf("read policy %s: %w", path, err)
	}
	return Policy{path: path, rules: rules}, nil
}

func parsePolicy(data []byte) (*policyFile, error) {
	rules := &policyFile{text: text.Normalize(data)}
	if err := text.DecodeStrictJSON(rules.text, rules); err != nil {
		return nil, err
	}
	rules.keys = text.JSONKeys(rules.text)
	if len(rules.Default) == 0 {
		return nil, fmt.Errorf("%s: it is missing or lists no requirement", rules.place("default"))
	}
	for transport, scopes := range rules.Transports {
		for scope, requirements := range scopes {
			if len(requirements) == 0 {
				return nil, fmt.Errorf("%s: it lists no requirement", rules.place("transports", transport, scope))
			}
		}
	}
	return rules, nil
}

func (f *policyFile) place(path ...string) text.JSONKey { return findKey(f.keys, path...) }

// findKey returns where a key is. One that is absent is put at the first key.
func findKey(keys []text.JSONKey, path ...string) text.JSONKey {
	absent := text.JSONKey{Path: path, Line: 1}
	if len(keys) > 0 {
		absent.Line = keys[0].Line
	}
	for _, key := range keys {
		if slices.EqualFunc(key.Path, path, strings.EqualFold) {
			return key
		}
	}
	return absent
}

// Requirements returns what the policy demands of images from origin. It
// fails if no image from there can pass: the policy rejects them, or demands
// something that sheaf cannot check.
func (p Policy) Requirements(origin Origin) (Requirements, error) {
	if p.rules == nil {
		return nil, nil
	}
	listed, key, where := p.rules.lookup(origin)
	where = fmt.Sprintf("policy %s, %s", p.path, where)
	var all Requirements
	for _, raw := range listed {
		required, err := parseRequirement(p.rules.onItsLines(raw, key), origin)
		if errors.Is(err, errRejected) && origin.path != "" {
			err = fmt.Errorf("%w; %s", err, origin.remedy())
		}
		if err != nil {
			return nil, fmt.Errorf("refused by %s: %w", where, err)
		}
		for _, r := range required {
			r.demandedBy = where
			all = append(all, r)
		}
	}
	return all, nil
}

func (f *policyFile) lookup(origin Origin) (requirements []json.RawMessage, key text.JSONKey, where string) {
	scopes := f.Transports[origin.transport]
	for _, scope := range origin.scopes {
		if listed, ok := scopes[scope]; ok {
			return listed, f.place("transports", origin.transport, scope), fmt.Sprintf("scope %q", scope)
		}
	}
	if listed, ok := scopes[""]; ok {
		return listed, f.place("transports", origin.transport, ""), "transport " + origin.transport
	}
	return f.Default, f.place("default"), "default"
}

// onItsLines puts as many empty lines before a requirement as come before it in
// the file, so that an error in it has the file's line number.
func (f *policyFile) onItsLines(requirement json.RawMessage, list text.JSONKey) []byte {
	newline := []byte("\n")
	fromList := bytes.SplitN(f.text, newline, list.Line)[list.Line-1]
	before, _, _ := bytes.Cut(fromList, requirement)
	return append(bytes.Repeat(newline, list.Line-1+bytes.Count(before, newline)), requirement...)
}

// remedy shows what a policy needs if it is to accept a file that it rejects.
func (o Origin) remedy() string {
	path, _ := json.Marshal(o.path) // Strings always marshal.
	return fmt.Sprintf(`to accept it unsigned, add this to "transports", with its path or that of a directory above it: `+
		`%q: {%s: [{"type": "insecureAcceptAnything"}]}`, o.transport, path)
}
