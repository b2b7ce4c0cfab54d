package trust

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

func TestWithNoPolicyFileEveryImageIsAccepted(t *testing.T) {
	dir := t.TempDir()
	user, system := filepath.Join(dir, "user.json"), filepath.Join(dir, "system.json")
	judge := func() error {
		policy, err := firstPolicy([]string{user, system})
		if err == nil {
			_, err = policy.Requirements(Origin{})
		}
		return err
	}
	testkit.Check(t, judge())
	testkit.Check(t, os.WriteFile(system, []byte(`{"default":[{"type":"reject"}]}`), 0o600))
	testkit.WantError(t, judge(), system, "rejects")
	testkit.Check(t, os.Symlink("gone", user))
	testkit.WantError(t, judge(), user, "no such file")
}

func FuzzPolicy(f *testing.F) {
	f.Add(`{"default":[{"type":"reject"}],"transports":{"oci":{"":[{"type":"sigstoreSigned","keyData":"AA==","signedIdentity":{"type":"matchExact"}}]}}}`)
	f.Add("-----BEGIN PUBLIC KEY-----\nMCowBQYDK2VwAyEAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=\n-----END PUBLIC KEY-----\n")
	f.Fuzz(func(t *testing.T, text string) {
		if keys, err := parseKeys([]byte(text)); err == nil && len(keys) == 0 {
			t.Fatal("no key and no error")
		}
		rules, err := parsePolicy([]byte(text))
		// The fuzzer must not open files, nor spell a word in escapes or UTF-16.
		if err != nil || strings.Contains(strings.ToLower(text), "path") || strings.ContainsAny(text, "\\\x00") {
			return
		}
		required, err := Policy{rules: rules}.Requirements(Origin{transport: "oci"})
		if err == nil && len(required) == 0 && !strings.Contains(text, "insecureAcceptAnything") {
			t.Fatal("accepts everything without saying so")
		}
	})
}
