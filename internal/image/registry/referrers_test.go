package registry

import (
	"errors"
	"fmt"
	"net/http"
	"testing"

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
	rt.Each(t, func(t *testing.T, s *rt.Server) {
		img := testkit.Image{}.Build()
		s.PutImage(t, "fleet/os", "v1", img)
		repo := open(t, s, insecure())
		wantReferrers(t, repo, img.Descriptor, 0)
		for want := 1; want <= 2; want++ {
			m, err := attach(t, repo, img.Descriptor)
			testkit.Check(t, err)
			s.Inject()
			testkit.Check(t, repo.Attach(t.Context(), m))
			if writes := s.Requests("PUT"); len(writes) > 0 {
				t.Errorf("attaching again wrote %q", writes)
			}
			wantReferrers(t, open(t, s, insecure()), img.Descriptor, want)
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
	if _, err := attach(t, open(t, s, insecure()), img.Descriptor); !errors.Is(err, ErrForeignTag) || len(s.Requests("PUT", "/manifests/")) > 0 {
		t.Errorf("got %v after %q", err, s.Requests("PUT"))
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
		w.Header().Set("Link", fmt.Sprintf(`<%s?more>; rel="next"`, r.URL.Path))
		_, _ = w.Write(testkit.JSON(v1.Index{MediaType: v1.MediaTypeImageIndex, Manifests: make([]v1.Descriptor, 2)}))
	}))
	wantReferrers(t, open(t, s, insecure()), testkit.Image{}.Build().Descriptor, 2*maxReferrerPages)
}
