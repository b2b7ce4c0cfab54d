package registry

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

// listening returns a context whose messages go to the buffer.
func listening(t *testing.T) (context.Context, *bytes.Buffer) {
	var said bytes.Buffer
	return progress.With(t.Context(), progress.NewPlain(&said, progress.Info)), &said
}

func saying(status int, body string) rt.Fault {
	return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { http.Error(w, body, status) }
}

func TestEveryRegistryTakesAnImageTwiceAndSaysWhatIsMissing(t *testing.T) {
	rt.Isolate(t)
	img := testkit.Image{Layers: [][]byte{testkit.Tar(testkit.File("big", testkit.Noise(1, 300_000)))}}.Build()
	rt.EachHosted(t, func(t *testing.T, s *rt.Server) {
		client, repo := NewClient(insecure()), open(t, s, insecure())
		tags := []string{"a", "b", "c", "d", "e"}
		for range 2 {
			for _, blob := range append(img.Manifest.Layers, img.Manifest.Config) {
				_, err := repo.PutBlob(t.Context(), image.Blobs(img.Blobs), blob, nil)
				testkit.Check(t, err)
			}
			for _, tag := range tags {
				testkit.Check(t, repo.PutManifest(t.Context(), tag, NewManifest("", img.Blobs[img.Descriptor.Digest])))
			}
		}
		listed, err := repo.Tags(t.Context())
		if slices.Sort(listed); err != nil || !slices.Equal(listed, tags) {
			t.Errorf("tags: %q, %v", listed, err)
		}
		remote, err := client.Poll(t.Context(), s.Host+"/fleet/os:a", image.Blobs{})
		testkit.Check(t, err)
		layer := img.Manifest.Layers[0]
		got, err := image.ReadBlob(t.Context(), remote, v1.Descriptor{Digest: layer.Digest, Size: image.UnknownSize}, layer.Size)
		if err != nil || len(got) != int(layer.Size) || remote.Root.MediaType != v1.MediaTypeImageManifest {
			t.Errorf("read %d bytes of a %s: %v", len(got), remote.Root.MediaType, err)
		}
		for name, want := range map[string]string{
			"/fleet/os:2": "/fleet/os has no tag 2", "/fleet/so:2": " has no repository fleet/so", "/fleet/os@" + someDigest: "/fleet/os has no manifest sha256:",
		} {
			_, err := client.Open(t.Context(), s.Host+name)
			testkit.WantError(t, err, s.Host+want)
		}
	})
}

func TestARegistryThatListsNoTagsStillHasTheRepository(t *testing.T) {
	rt.Isolate(t)
	s := rt.Serve(t, rt.InMemory())
	name := s.PutImage(t, "os", "1", testkit.Image{}.Build())
	s.Inject(saying(http.StatusNotFound, `{"errors":[{"code":"UNSUPPORTED"}]}`).On("/tags/"))
	_, _, err := NewClient(insecure()).Tags(t.Context(), name)
	testkit.WantError(t, err, "404 Not Found (UNSUPPORTED)")
	_, err = NewClient(insecure()).Open(t.Context(), name+"0")
	testkit.WantError(t, err, "has no tag 10")
}

func TestAnImmutableTagThatWouldMoveFails(t *testing.T) {
	rt.Isolate(t)
	s, img := rt.Serve(t, rt.NewModel(rt.Hosted["ECR"])), testkit.Image{Arch: "arm64"}.Build()
	s.PutImage(t, "fleet/os", "1", testkit.Image{}.Build())
	s.PutImage(t, "fleet/os", "2", img)
	err := open(t, s, insecure()).PutManifest(t.Context(), "1", NewManifest("", img.Blobs[img.Descriptor.Digest]))
	testkit.WantError(t, err, "TAG_INVALID: tag invalid: the tag 1 is immutable")
}

func TestUploadsOutlastLimitsAndLostState(t *testing.T) {
	rt.Isolate(t)
	limit := rt.Fault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.ContentLength > 70_000 {
			saying(http.StatusRequestEntityTooLarge, "")(w, r, next)
			return
		}
		next.ServeHTTP(w, r)
	})
	rt.Each(t, func(t *testing.T, s *rt.Server) {
		for seed, faults := range [][]rt.Fault{
			{limit},
			{rt.Answer(404).Times(2).On("PUT")},
			{limit, rt.Answer(416).Times(1).On("PATCH"), rt.Answer(404).Times(1).On("PUT")},
		} {
			s.Inject(faults...)
			data := testkit.Noise(uint64(seed), 200_000)
			blob, err := upload(t.Context(), open(t, s, insecure()), data)
			if err != nil || !bytes.Equal(s.Blob(t, "fleet/os", blob.Digest), data) {
				t.Errorf("%v after %q", err, s.Requests())
			}
		}
		s.Inject(rt.Answer(413).On("PUT"), rt.Answer(413).On("PATCH"))
		_, err := upload(t.Context(), open(t, s, insecure()), payload)
		testkit.WantError(t, err, "413")
	})
}

func TestAProxyThatHangsUpOnLargeRequestsGetsChunks(t *testing.T) {
	rt.Isolate(t)
	s := rt.Serve(t, rt.NewModel(rt.Rules{}))
	s.Inject(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.ContentLength > maxChunkSize {
			panic(http.ErrAbortHandler)
		}
		next.ServeHTTP(w, r)
	})
	if _, err := upload(t.Context(), open(t, s, insecure()), make([]byte, maxChunkSize+1)); err != nil || len(s.Requests("PATCH")) != 2 {
		t.Errorf("%v after %q", err, s.Requests())
	}
}

func TestAnAddressThatMisspellsTheRegistrysOwnIsMended(t *testing.T) {
	for _, c := range []struct{ host, location, want string }{
		{"r.test:443", "https://r.test/up?a=%2f", "https://r.test:443/up?a=%2f"},
		{"r.test", "https://R.test:443/up", "https://r.test/up"},
		{"r.test", "http://r.test/up", "https://r.test/up"},
		{"r.test", "https://storage.test/up", "https://storage.test/up"},
		{"r.test", "https://r.test:5000/up", "https://r.test:5000/up"},
	} {
		location, err := url.Parse(c.location)
		testkit.Check(t, err)
		if got, err := (&Repository{host: c.host}).address(request{location: location}, false); err != nil || got.String() != c.want {
			t.Errorf("%s from %s: %v, %v; want %s", c.location, c.host, got, err, c.want)
		}
	}
}

func TestAnUploadThatLosesThePortKeepsTheLogin(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:443")
	if err != nil {
		t.Skipf("the usual port cannot be had: %v", err)
	}
	proxy := rt.NewProxy(rt.NewModel(rt.Rules{}))
	proxy.Inject(rt.BasicLogin(), func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		answer := httptest.NewRecorder()
		next.ServeHTTP(answer, r)
		rt.Answer(answer.Code, "Location", "https://127.0.0.1"+answer.Header().Get("Location"))(w, r, next)
	})
	server := &httptest.Server{Listener: listener, Config: &http.Server{Handler: proxy}}
	server.StartTLS()
	defer server.Close()
	s := &rt.Server{Host: "127.0.0.1:443"}
	rt.Isolate(t).Write(t, rt.Auth, rt.AuthFile(s.Host, rt.Password))
	seed(t, s, insecure())
}

func TestAllThatARegistrySaysIsShown(t *testing.T) {
	s := rt.Serve(t, rt.InMemory())
	rt.Isolate(t).Write(t, rt.Auth, rt.AuthFile(s.Host, rt.Password))
	for body, want := range map[string]string{
		`{"errors":[{"code":"A","message":"one","detail":{"quota":5}},{"code":"B","message":"two"}]}`: `(A: one: {"quota":5}; B: two)`,
		"<html><head><title>400</title></head><body><h1>Blocked by\npolicy</h1></body></html>":        "(Blocked by policy)",
		"no such password as " + rt.Password:                                                          "(no such password as ***)",
	} {
		s.Inject(rt.BasicLogin(), saying(http.StatusBadRequest, body))
		_, err := open(t, s, insecure()).Manifest(t.Context(), "1")
		testkit.WantError(t, err, "400 Bad Request "+want)
	}
	ctx, said := listening(t)
	s.Inject(rt.Answer(http.StatusNotFound, "Warning", `299 - "this repository closes in May"`))
	_, err := NewClient(insecure()).Open(ctx, s.Host+"/os:1")
	if testkit.WantError(t, err); strings.Count(said.String(), "closes in May") != 1 {
		t.Errorf("said %q", said)
	}
}

func TestARegistryThatAsksForALoginOnlyAtItsBase(t *testing.T) {
	s := rt.Serve(t, rt.InMemory())
	rt.Isolate(t).Write(t, rt.Auth, rt.AuthFile(s.Host, rt.Password))
	name := s.PutImage(t, "os", "1", testkit.Image{}.Build())
	for _, status := range []int{401, 403, 404} {
		for _, login := range logins() {
			s.Inject(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
				if r.URL.Path != "/v2/" && r.Header.Get("Authorization") == "" {
					w.WriteHeader(status)
					return
				}
				login(w, r, next)
			})
			_, err := NewClient(insecure()).Open(t.Context(), name)
			testkit.Check(t, err)
		}
	}
}

func TestPollingUsesOnlyHEAD(t *testing.T) {
	rt.Isolate(t)
	s, img := rt.Serve(t, rt.InMemory()), testkit.Image{}.Build()
	name := s.PutImage(t, "os", "1", img)
	for _, c := range []struct {
		faults []rt.Fault
		gets   int
	}{{nil, 0}, {[]rt.Fault{rt.Answer(405).On("HEAD")}, 1}, {[]rt.Fault{rt.Answer(200).On("HEAD")}, 1}} {
		s.Inject(c.faults...)
		remote, err := NewClient(insecure()).Poll(t.Context(), name, image.Blobs(img.Blobs))
		if err != nil || remote.Root.Digest != img.Descriptor.Digest || len(s.Requests("GET")) != c.gets {
			t.Errorf("%v after %q", err, s.Requests())
		}
	}
}

func TestOnlyAnExplicitRetryWaitsForTheNetwork(t *testing.T) {
	rt.Isolate(t)
	s := rt.Serve(t, rt.InMemory())
	name := s.PutImage(t, "os", "1", testkit.Image{}.Build())
	s.HTTP.Close()
	ctx, said := listening(t)
	opts := insecure()
	_, err := NewClient(opts).Open(ctx, name)
	if testkit.WantError(t, err, "connect to "+s.Host); said.Len() > 0 {
		t.Errorf("said %q", said)
	}
	opts.Retries = 2
	_, err = upload(t.Context(), open(t, s, opts), payload)
	testkit.WantError(t, err, "attempt 3")

	again := &http.Server{Handler: s.Proxy}
	defer again.Close()
	time.AfterFunc(20*time.Millisecond, func() {
		if listener, err := net.Listen("tcp", s.Host); err == nil {
			_ = again.Serve(listener)
		}
	})
	opts.Retries, opts.Backoff = 10, 5*time.Millisecond
	_, err = NewClient(opts).Open(t.Context(), name)
	testkit.Check(t, err)
}

func TestWhatAMirrorSpoilsOrLacksComesFromTheRegistry(t *testing.T) {
	mirror, origin := rt.Serve(t, rt.InMemory()), rt.Serve(t, rt.InMemory())
	rt.Isolate(t).Write(t, rt.Conf, fmt.Sprintf("[[registry]]\nlocation = %q\nmirror = [{location = %q, namespace-proxy = 'up.test'}]", origin.Host, mirror.Host))
	img := testkit.Image{Layers: [][]byte{testkit.Tar(testkit.File("a", payload))}}.Build()
	mirror.PutImage(t, "os", "1", img)
	name, layer := origin.PutImage(t, "os", "1", img), img.Manifest.Layers[0]
	origin.PutImage(t, "os", "", rt.NewSigner(t).Bundle(img.Descriptor))
	remoteWith := func(faults ...rt.Fault) *Remote {
		mirror.Inject(append(faults, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if r.URL.Query().Get("ns") != "up.test" {
				t.Errorf("%s names no upstream", r.URL)
			}
			next.ServeHTTP(w, r)
		})...)
		origin.Inject()
		remote, err := NewClient(insecure()).Open(t.Context(), name)
		testkit.Check(t, err)
		return remote
	}
	read := func(remote *Remote) error {
		_, err := image.ReadBlob(t.Context(), remote, layer, layer.Size)
		return err
	}
	if err := read(remoteWith(rt.IgnoreRange(), rt.Drop(60_000))); err != nil || origin.Sent() != layer.Size-60_000 {
		t.Errorf("a blob that is cut short: %v after %d bytes from the registry", err, origin.Sent())
	}

	remote := remoteWith(rt.Corrupt(20).On("/blobs/"))
	_, err := remote.Image(t.Context(), image.Platform{}, nil)
	testkit.Check(t, err)
	if _, wrong := errors.AsType[*image.MismatchError](read(remote)); !wrong || !remote.Reject(t.Context(), layer.Digest) {
		t.Fatal("a damaged blob was not noticed, or has no other source")
	}
	if testkit.Check(t, read(remote)); remote.Reject(t.Context(), layer.Digest) || remote.Reject(t.Context(), digest.FromString("")) {
		t.Error("a further source was promised")
	}

	all := func(v1.Descriptor) bool { return true }
	if found, err := remote.AttachedAnywhere(t.Context(), img.Descriptor.Digest, all); err != nil || len(found) != 1 {
		t.Errorf("found %d referrers, %v", len(found), err)
	}
	origin.HTTP.Close()
	if found, err := remoteWith().AttachedAnywhere(t.Context(), img.Descriptor.Digest, all); err != nil || len(found) != 0 {
		t.Errorf("with the registry out of reach: %d referrers, %v", len(found), err)
	}
}

func TestARangeNeedsNoContentRange(t *testing.T) {
	rt.Isolate(t)
	s := rt.Serve(t, rt.InMemory())
	repo, blob := seed(t, s, insecure())
	s.Inject(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.WriteHeader(http.StatusPartialContent)
		_, _ = io.Copy(w, bytes.NewReader(payload[99_900:]))
	})
	wantPayload(t, repo, blob, 99_900)
}
