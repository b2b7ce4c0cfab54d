package registry

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

func TestAMissingHelperStopsOnlyWhatNeedsALogin(t *testing.T) {
	s := rt.Serve(t, rt.InMemory())
	file := rt.Isolate(t).Write(t, rt.Auth, fmt.Sprintf(`{"credsStore":"absent","auths":{%q:{}}}`, s.Host))
	name := s.PutImage(t, "os", "1", testkit.Image{}.Build())
	s.Inject(saying(http.StatusOK, `{"token":"anonymous"}`).On("/token"),
		rt.Answer(401, "WWW-Authenticate", fmt.Sprintf(`Bearer realm="%s/token"`, s.HTTP.URL)).Times(1))
	ctx, said := listening(t)
	_, err := NewClient(insecure()).Open(ctx, name)
	testkit.Check(t, err)
	want := "docker-credential-absent, named in " + file + ", is not installed"
	testkit.WantError(t, errors.New(said.String()), want)

	s.Inject(rt.BasicLogin())
	_, err = NewClient(insecure()).Open(t.Context(), name)
	testkit.WantError(t, err, "no credentials", want)
}

func TestMistakesInACredentialsFileAreNamed(t *testing.T) {
	s, machine := rt.Serve(t, rt.InMemory()), rt.Isolate(t)
	name := s.PutImage(t, "os", "1", testkit.Image{}.Build())
	opts := insecure()
	opts.AuthFile = machine.Path("missing.json")
	_, err := NewClient(opts).Open(t.Context(), name)
	testkit.WantError(t, err, opts.AuthFile+" does not exist")

	s.Inject(rt.BasicLogin())
	for text, want := range map[string]string{
		"{\"auths\":{\nHOST:{\"auth\":\"hunter2\"}}}":                    `line 2, key auths.HOST.auth: the value must be USER:PASSWORD in base64`,
		"{\"auths\":{\nHOST:\n\"hunter2\"}}":                             `line 3, key auths.HOST: the value must be an object`,
		"{\"auths\":{HOST:{\n\n\"auth\":hunter2}}}":                      `line 3, key auths.HOST.auth: this is not valid JSON`,
		"{\n\"auth\":{HOST:{\"auth\":\"hunter2\"}}}":                     `line 2, key auth is not known`,
		"{\"credStore\":\"x\"}":                                          `line 1, key credStore is not known`,
		"{\"auths\":{HOST:{\"email\":\"a\",\n\"pasword\":\"hunter2\"}}}": `line 2, key auths.HOST.pasword is not known`,
	} {
		host := strings.NewReplacer("HOST", `"`+s.Host+`"`)
		file := machine.Write(t, rt.Auth, host.Replace(text))
		_, err := NewClient(insecure()).Open(t.Context(), name)
		if testkit.WantError(t, err, file+": "+host.Replace(want)); strings.Contains(err.Error(), "hunter2") {
			t.Errorf("the secret is in %q", err)
		}
	}
	t.Setenv(AuthFileVariable, opts.AuthFile)
	_, err = NewClient(insecure()).Open(t.Context(), name)
	testkit.WantError(t, err, opts.AuthFile+", which does not exist")
}

func TestCertificateDirectoriesDependOnTheUser(t *testing.T) {
	t.Setenv(CertsVariable, "")
	t.Setenv("XDG_CONFIG_HOME", "/config")
	for uid, own := range map[int][]string{0: {"certs.rootful.d"}, 1000: {"certs.rootless.d/1000", "certs.rootless.d"}} {
		want := []string{"/config/containers/certs.d"}
		for _, base := range []string{"/etc/containers/", "/usr/share/containers/"} {
			for _, dir := range append(own, "certs.d") {
				want = append(want, base+dir)
			}
		}
		if got, err := certRoots(uid); err != nil || !slices.Equal(got, append(want, "/etc/docker/certs.d")) {
			t.Errorf("user %d: %q, %v", uid, got, err)
		}
	}
}

func TestLoginAndLogout(t *testing.T) {
	const helper = `#!/bin/sh
case $1 in
store) cat >"$0.kept" ;;
get) cat "$0.kept" 2>/dev/null || { echo credentials not found in native keychain; exit 1; } ;;
erase) rm "$0.kept" ;;
esac`
	s := rt.Serve(t, rt.InMemory())
	name := s.PutImage(t, "fleet/os", "1", testkit.Image{}.Build())
	for _, c := range []struct{ key, before, keptIn string }{
		{s.Host, "", "auth.json"},
		{"https://" + s.Host + "/v2/", "\ufeff{\"auths\":null,\"theme\":\"dark\"}\r\n", "auth.json"},
		{s.Host + "/fleet", `{"credsStore":"test","theme":"dark"}`, "auth.json"},
		{s.Host, `{"credsStore":"test","theme":"dark"}`, "docker-credential-test"},
	} {
		machine := rt.Isolate(t)
		testkit.Check(t, os.Chmod(machine.Write(t, "docker-credential-test", helper), 0o700))
		t.Setenv("PATH", machine.Dir+":"+os.Getenv("PATH"))
		file := machine.Write(t, rt.Auth, c.before)
		s.Inject(rt.TokenLogin(100))
		client, unchanged := NewClient(insecure()), testkit.Unchanged(t, machine.Dir)
		if _, err := client.Login(t.Context(), c.key, rt.User, "wrong"); !errors.Is(err, ErrLoginRefused) {
			t.Errorf("a wrong password: %v", err)
		}
		unchanged()
		kept, err := client.Login(t.Context(), c.key, rt.User, rt.Password)
		if err != nil || !strings.HasSuffix(kept.KeptIn, c.keptIn) {
			t.Fatalf("%s: %+v, %v", c.key, kept, err)
		}
		_, err = client.Open(t.Context(), name)
		testkit.Check(t, err)
		if removed, err := client.Logout(t.Context(), c.key); err != nil || !slices.Equal(removed, []Login{kept}) {
			t.Errorf("%s: removed %+v, %v", c.key, removed, err)
		}
		if _, err = client.Open(t.Context(), name); !errors.Is(err, ErrNoLogin) {
			t.Errorf("after the logout: %v", err)
		}
		_, err = client.Logout(t.Context(), c.key)
		testkit.WantError(t, err, "has no login for")
		if after, _ := os.ReadFile(file); strings.Contains(c.before, "dark") != strings.Contains(string(after), "dark") {
			t.Errorf("the file's other settings were lost: %s", after)
		}
	}
	for _, key := range []string{s.Host + "/os:1", "fleet", "", s.Host + "/OS"} {
		_, err := NewClient(insecure()).Login(t.Context(), key, rt.User, rt.Password)
		testkit.WantError(t, err, "is not a registry")
	}
}
