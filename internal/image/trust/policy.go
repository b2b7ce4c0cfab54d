package trust

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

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
	data, err := readText(path)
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
	var rules policyFile
	if err := decodeStrict(text.Normalize(data), &rules); err != nil {
		return nil, err
	}
	if len(rules.Default) == 0 {
		return nil, errors.New(`"default" lists no requirement`)
	}
	for transport, scopes := range rules.Transports {
		for scope, requirements := range scopes {
			if len(requirements) == 0 {
				return nil, fmt.Errorf("scope %q of transport %q lists no requirement", scope, transport)
			}
		}
	}
	return &rules, nil
}

// Requirements returns what the policy demands of images from origin. It
// fails if no image from there can pass: the policy rejects them, or demands
// something that sheaf cannot check.
func (p Policy) Requirements(origin Origin) (Requirements, error) {
	if p.rules == nil {
		return nil, nil
	}
	listed, where := p.rules.lookup(origin)
	where = fmt.Sprintf("policy %s, %s", p.path, where)
	var all Requirements
	for _, raw := range listed {
		required, err := parseRequirement(raw, origin)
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

func (f *policyFile) lookup(origin Origin) (requirements []json.RawMessage, where string) {
	scopes := f.Transports[origin.transport]
	for _, scope := range origin.scopes {
		if listed, ok := scopes[scope]; ok {
			return listed, fmt.Sprintf("scope %q", scope)
		}
	}
	if listed, ok := scopes[""]; ok {
		return listed, "transport " + origin.transport
	}
	return f.Default, "default"
}

func parseRequirement(raw json.RawMessage, origin Origin) (Requirements, error) {
	var head struct {
		Type string `json:"type"`
	}
	if err := json.Unmarshal(raw, &head); err != nil {
		return nil, err
	}
	switch head.Type {
	case "insecureAcceptAnything":
		return nil, decodeStrict(raw, &head)
	case "reject":
		return nil, errors.New("it rejects every image from there")
	case "sigstoreSigned":
		return parseSigstoreSigned(raw, origin)
	default:
		return nil, fmt.Errorf("sheaf cannot check requirement %q; use sigstoreSigned with a key", head.Type)
	}
}

func parseSigstoreSigned(raw json.RawMessage, origin Origin) (Requirements, error) {
	// Fulcio, PKI and Rekor fields are left out, so they are refused by name.
	var rule struct {
		Type     string        `json:"type"`
		KeyPath  string        `json:"keyPath"`
		KeyPaths []string      `json:"keyPaths"`
		KeyData  []byte        `json:"keyData"`
		KeyDatas [][]byte      `json:"keyDatas"`
		Identity *identityRule `json:"signedIdentity"`
	}
	if err := decodeStrict(raw, &rule); err != nil {
		return nil, fmt.Errorf("sheaf checks sigstoreSigned by key and identity only: %w", err)
	}
	keys, err := policyKeys(rule.KeyPath, rule.KeyPaths, rule.KeyData, rule.KeyDatas)
	if err != nil {
		return nil, err
	}
	if rule.Identity == nil {
		rule.Identity = &identityRule{Type: "matchRepoDigestOrExact"}
	}
	matches, err := rule.Identity.matcher(origin.name)
	if err != nil {
		return nil, err
	}
	return Requirements{{keys: keys, identityRule: rule.Identity.Type, matches: matches}}, nil
}

func policyKeys(path string, paths []string, data []byte, datas [][]byte) ([]publicKey, error) {
	given := 0
	for _, length := range []int{len(path), len(paths), len(data), len(datas)} {
		given += min(length, 1)
	}
	if given != 1 {
		return nil, errors.New("sigstoreSigned needs exactly one of keyPath, keyPaths, keyData and keyDatas")
	}
	if path != "" {
		return loadKeys(path)
	}
	if len(data) > 0 {
		return parseKeys(data)
	}
	var keys []publicKey
	for _, path := range paths {
		found, err := loadKeys(path)
		if err != nil {
			return nil, err
		}
		keys = append(keys, found...)
	}
	for _, data := range datas {
		found, err := parseKeys(data)
		if err != nil {
			return nil, err
		}
		keys = append(keys, found...)
	}
	return keys, nil
}
