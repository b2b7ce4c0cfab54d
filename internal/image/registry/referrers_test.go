package registry

import (
	"bytes"
	"fmt"
	"net/http"
	"slices"
	"testing"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

// attach makes a new referrer of subject.
func attach(t *testing.T, repo *Repository, subject v1.Descriptor) (Manifest, error) {
	t.Helper()
	bundle := rt.NewSigner(t).Bundle(subject)
	for _, blob := range bundle.Blobs {
		_, err := upload(t.Context(), repo, blob)
		testkit.Check(t, err)
	}
	m := NewManifest(v1.MediaTypeImageManifest, bundle.Blobs[bundle.Descriptor.Digest])
	return m, repo.Attach(t.Context(), m)
}

func wantReferrers(t *testing.T, repo *Repository, subject v1.Descriptor, want int) {
	t.Helper()
	if listed, err := repo.Referrers(t.Context(), subject.Digest); err != nil || len(listed) != want {
		t.Fatalf("%d referrers, %v; want %d", len(listed), err, want)
	}
}

func TestAttach(t *testing.T) {
	rt.Isolate(t)
	rt.EachHosted(t, func(t *testing.T, s *rt.Server) {
		img := testkit.Image{}.Build()
		s.PutImage(t, "fleet/os", "v1", img)
		repo := open(t, s, insecure())
		wantReferrers(t, repo, img.Descriptor, 0)
		var attached []Manifest
		for want := 1; want <= 3; want++ {
			m, err := attach(t, repo, img.Descriptor)
			testkit.Check(t, err)
			attached = append(attached, m)
			s.Inject()
			testkit.Check(t, repo.Attach(t.Context(), m))
			if writes := s.Requests("PUT"); len(writes) > 0 {
				t.Errorf("attaching again wrote %q", writes)
			}
			wantReferrers(t, open(t, s, insecure()), img.Descriptor, want)
		}
		wantAttached := func(want ...Manifest) {
			t.Helper()
			remote, err := NewClient(insecure()).Open(t.Context(), s.Host+"/fleet/os:v1")
			testkit.Check(t, err)
			found, err := remote.Attached(t.Context(), img.Descriptor.Digest, func(v1.Descriptor) bool { return true })
			testkit.Check(t, err)
			for _, m := range want {
				if len(found) != len(want) || !slices.ContainsFunc(found, func(r Referrer) bool { return bytes.Equal(r.Raw, m.Raw) }) {
					t.Fatalf("found %d referrers; want %d, with %s", len(found), len(want), m.Digest)
				}
			}
		}
		wantAttached(attached...)
		// The middle one first: a gap in the plain tags must not hide the last.
		testkit.Check(t, repo.Detach(t.Context(), img.Descriptor.Digest, attached[1].Digest))
		wantAttached(attached[0], attached[2])
		testkit.Check(t, repo.Detach(t.Context(), img.Descriptor.Digest, attached[2].Digest))
		wantAttached(attached[0])
		testkit.Check(t, repo.Attach(t.Context(), attached[1]))
		wantAttached(attached[0], attached[1])

		absent := testkit.Image{Arch: "riscv64"}.Build().Descriptor
		_, err := attach(t, repo, absent)
		testkit.Check(t, err)
		wantReferrers(t, open(t, s, insecure()), absent, 1)
	})
}

func TestAReferrerThatWasCollectedIsStoredAgain(t *testing.T) {
	rt.Isolate(t)
	s, img := rt.Serve(t, rt.NewModel(rt.Rules{})), testkit.Image{}.Build()
	repo := open(t, s, insecure())
	first, err := attach(t, repo, img.Descriptor)
	testkit.Check(t, err)
	s.Delete(t, "fleet/os", first.Digest)
	testkit.Check(t, repo.Attach(t.Context(), first))
	s.Manifest(t, "fleet/os", first.Digest.String())

	// The registry would refuse a new list that still named it.
	s.Delete(t, "fleet/os", first.Digest)
	_, err = attach(t, repo, img.Descriptor)
	testkit.Check(t, err)
	wantReferrers(t, repo, img.Descriptor, 1)
	if plain := s.Requests("PUT", ".sheaf"); len(plain) > 0 {
		t.Errorf("wrote %q", plain)
	}
}

func TestDetachFailsWhereNothingCanBeDeleted(t *testing.T) {
	rt.Isolate(t)
	s, img := rt.Serve(t, rt.NewModel(rt.Rules{Referrers: true})), testkit.Image{}.Build()
	repo := open(t, s, insecure())
	m, err := attach(t, repo, img.Descriptor)
	testkit.Check(t, err)
	s.Inject(rt.Answer(http.StatusMethodNotAllowed).On("DELETE"))
	testkit.WantError(t, repo.Detach(t.Context(), img.Descriptor.Digest, m.Digest), "405")
}

func FuzzCarrier(f *testing.F) {
	f.Add([]byte(`{"schemaVersion":2,"config":{"digest":"` + someDigest + `"},"layers":[{"digest":"` + someDigest + `"}],"annotations":{"io.sheaf.carrier":"1"}}`))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if d := parseCarrier(NewManifest("", raw)).entry.Digest; d != "" && d.Validate() != nil {
			t.Errorf("it carries %q", d)
		}
	})
}

func TestTheTagSchemaStandsInForTheAPI(t *testing.T) {
	rt.Isolate(t)
	for _, status := range []int{404, 400, 405, 406, 403, 501, 200} {
		s := rt.Serve(t, rt.InMemory())
		img := testkit.Image{}.Build()
		s.Inject(rt.Answer(status, "Content-Type", "text/html").On("/referrers/"))
		_, err := attach(t, open(t, s, insecure()), img.Descriptor)
		testkit.Check(t, err)
		wantReferrers(t, open(t, s, insecure()), img.Descriptor, 1)
	}
}

func TestAForeignFallbackTagIsLeftAlone(t *testing.T) {
	rt.Isolate(t)
	s := rt.Serve(t, rt.InMemory())
	img := testkit.Image{}.Build()
	tag := digestTag(img.Descriptor.Digest)
	s.PutImage(t, "fleet/os", tag, img)
	s.Inject(rt.Answer(404).On("/referrers/"))
	_, err := attach(t, open(t, s, insecure()), img.Descriptor)
	testkit.Check(t, err)
	wantReferrers(t, open(t, s, insecure()), img.Descriptor, 1)
	if !bytes.Equal(s.Manifest(t, "fleet/os", tag), img.Blobs[img.Descriptor.Digest]) {
		t.Errorf("the tag was replaced: %q", s.Requests("PUT"))
	}
}

func TestAnEntryLostToAnotherWriterIsAddedAgain(t *testing.T) {
	rt.Isolate(t)
	s := rt.Serve(t, rt.InMemory())
	img := testkit.Image{}.Build()
	s.Inject(rt.Answer(404).On("/referrers/"), rt.Answer(201).Times(1).On("PUT", "/manifests/sha256-"))
	repo := open(t, s, insecure())
	_, err := attach(t, repo, img.Descriptor)
	testkit.Check(t, err)
	wantReferrers(t, repo, img.Descriptor, 1)
}

func TestReferrersArePagedWithinALimit(t *testing.T) {
	rt.Isolate(t)
	s := rt.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// As from behind a proxy, the link has the wrong scheme.
		w.Header().Set("Link", fmt.Sprintf(`<https://%s%s?%sx>; rel="next"`, r.Host, r.URL.Path, r.URL.RawQuery))
		_, _ = w.Write(testkit.JSON(v1.Index{MediaType: v1.MediaTypeImageIndex, Manifests: []v1.Descriptor{{Digest: digest.FromString(r.URL.RawQuery)}}}))
	}))
	wantReferrers(t, open(t, s, insecure()), testkit.Image{}.Build().Descriptor, maxReferrerPages)
}
