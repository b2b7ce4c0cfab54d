package registry

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

var someDigest = digest.FromString("").String()

func TestCandidates(t *testing.T) {
	const search = "unqualified-search-registries = ['a.test', 'b.test:5000']\n"
	const alias = "[aliases]\nos = 'c.test/fleet/os'\n"
	for _, c := range []struct{ conf, text, want string }{
		{search, "r.test/os", "[r.test/os:latest]"},
		{search, "localhost/os:v1", "[localhost/os:v1]"},
		{search, "r.test/os:v1@" + someDigest, "[r.test/os@" + someDigest + "]"},
		{search, "docker://debian", "[docker.io/library/debian:latest]"},
		{search, "fleet/os:v1", "[a.test/fleet/os:v1 b.test:5000/fleet/os:v1]"},
		{search + alias, "os@" + someDigest, "[c.test/fleet/os@" + someDigest + "]"},
		{"\ufeff" + strings.ReplaceAll(alias, "\n", "\r\n"), "os", "[c.test/fleet/os:latest]"},
		{"short-name-mode = 'enforcing'\n" + search + alias, "os:v1", "[c.test/fleet/os:v1]"},
		{"short-name-mode = 'enforcing'\n" + search, "os", "any of a.test, b.test:5000"},
		{"", "os", "write REGISTRY/os"},
		{"", "r.test/OS", "must be lowercase"},
		{"[[registry", "os", "registries.conf"},
	} {
		rt.Isolate(t).Write(t, rt.Conf, c.conf)
		names, err := NewClient(Options{}).Candidates(c.text)
		if got := fmt.Sprint(names); err != nil {
			testkit.WantError(t, err, c.want)
		} else if got != c.want {
			t.Errorf("%s: got %s, want %s", c.text, got, c.want)
		}
	}
}

func TestEndpoints(t *testing.T) {
	rt.Isolate(t).Write(t, rt.Conf, `
[[registry]]
prefix = "r.test/fleet"
location = "moved.test/f"
mirror = [
  {location = "near.test/cache", insecure = true},
  {location = "pinned.test", pull-from-mirror = "digest-only"},
  {location = "bad.test"},
]
[[registry]]
location = "bad.test"
blocked = true
[[registry]]
location = "closed.test"
blocked = true
mirror = [{location = "inside.test"}]
`)
	client := NewClient(Options{})
	for text, want := range map[string]string{
		"r.test/fleet/os:v1":            "near.test/cache/os insecure, moved.test/f/os, ",
		"r.test/fleet/os@" + someDigest: "near.test/cache/os insecure, pinned.test/os, moved.test/f/os, ",
		"r.test/other":                  "r.test/other, ",
		"closed.test/os":                "inside.test/os, ",
		"bad.test/os":                   "registry bad.test is blocked in registries.conf",
	} {
		name, err := ParseName(text)
		testkit.Check(t, err)
		endpoints, err := client.pullEndpoints(name)
		got := ""
		if err != nil {
			got = err.Error()
		}
		for _, e := range endpoints {
			got += e.name.Name() + map[bool]string{true: " insecure"}[e.insecure] + ", "
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", text, got, want)
		}
	}
	if repo, _, err := client.Destination("r.test/fleet/os"); err != nil || repo.Name() != "r.test/fleet/os" {
		t.Errorf("a push was redirected, or failed: %v", err)
	}
	for text, want := range map[string]string{"closed.test/os": "blocked", "os:v1": "names no registry"} {
		_, _, err := client.Destination(text)
		testkit.WantError(t, err, want)
	}
}

func FuzzAnswers(f *testing.F) {
	f.Add("bytes 4-9/10", `{"errors":[{"code":"A","detail":{"b":[1]}}]}`, "120")
	f.Add("bytes 0-9/10", "<html>\n<Code>X</Code>", "Fri, 31 Dec 2100 23:59:59 GMT")
	request := &http.Request{URL: &url.URL{Scheme: "https", Host: "r.test", Path: "/v2/"}}
	f.Fuzz(func(t *testing.T, contentRange, body, wait string) {
		resp := &http.Response{
			StatusCode: http.StatusPartialContent, Request: request, Body: io.NopCloser(strings.NewReader("0123456789")),
			Header: http.Header{"Content-Range": {contentRange}, "Retry-After": {wait}},
		}
		failure := &http.Response{StatusCode: http.StatusBadRequest, Request: request, Body: io.NopCloser(strings.NewReader(body))}
		if said := (&Repository{}).statusError(failure).Error(); strings.Contains(said, "\n") || len(said) > 5*maxSaid {
			t.Errorf("%q is reported as %q", body, said)
		}
		if pause := retryAfter(resp.Header, time.Unix(0, 0)); pause < 0 {
			t.Errorf("%q asks for %s", wait, pause)
		}
		if d := (&download{repo: &Repository{}, offset: 4, end: 10}); d.position(resp, true) == nil {
			if rest, _ := io.ReadAll(resp.Body); len(rest) < 6 {
				t.Errorf("%q skips past the offset", contentRange)
			}
		}
	})
}
