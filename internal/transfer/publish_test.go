package transfer

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

func publishPrevious(t *testing.T, name string, n int) ([]Published, error) {
	return Publish(t.Context(), newClient(t), name, PublishOptions{Previous: n, Formats: []string{delta.FormatOCIDelta}, Scratch: image.Scratch{Dir: t.TempDir()}})
}

// wantListed fails unless the deltas that lead to name are these, as "FROM>TO".
func wantListed(t *testing.T, name string, want ...string) []ListedDelta {
	t.Helper()
	remote, err := newClient(t).Open(t.Context(), name)
	testkit.Check(t, err)
	listed, err := ListDeltas(t.Context(), remote, image.Platform{})
	testkit.Check(t, err)
	var got []string
	for _, d := range listed {
		got = append(got, strings.Join(d.From.Tags, ",")+">"+strings.Join(d.To.Tags, ","))
	}
	if !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) {
		t.Fatalf("listed %q, want %q", got, want)
	}
	return listed
}

func remove(t *testing.T, name string, which Removal) error {
	client := newClient(t)
	which.Open = openOld(client)
	_, err := RemoveDeltas(t.Context(), client, name, which)
	return err
}

func TestLongDeltasArePublishedFoundAndRemovedAtEveryRegistry(t *testing.T) {
	rt.Isolate(t)
	rt.EachHosted(t, func(t *testing.T, s *rt.Server) {
		names, built := releases(t, s, 4)
		for n := 1; n <= 4; n++ {
			_, err := publishPrevious(t, names[n], max(1, n-2))
			testkit.Check(t, err)
		}
		wantListed(t, names[4], "v3>v4", "v2>v4", "v2>v3", "v1>v2")
		d := newDevice(t, names[1])
		d.mustPull(names[4], RouteChain)
		d.wantImage(names[4], built[4])

		s.Inject()
		again, err := publishPrevious(t, names[4], 2)
		if err != nil || len(again) != 2 || !again[0].Existed || !again[1].Existed || len(s.Requests("PUT")) > 0 {
			t.Errorf("publishing again: %+v, %v, after %q", again, err, s.Requests("PUT"))
		}
		testkit.Check(t, remove(t, names[4], Removal{From: []image.Ref{image.ParseRef(names[2])}}))
		listed := wantListed(t, names[4], "v3>v4", "v2>v3", "v1>v2")
		testkit.Check(t, remove(t, names[4], Removal{Digests: []string{image.Short(listed[2].Digest)}}))
		wantListed(t, names[4], "v3>v4", "v2>v3")
		testkit.Check(t, remove(t, names[4], Removal{All: true}))
		wantListed(t, names[4])
		wantListed(t, names[3], "v2>v3")
	})
}

func TestRemovingNeedsEveryChoiceToMatch(t *testing.T) {
	s := inMemory(t)
	names, _ := releases(t, s, 3)
	published := publish(t, names[3], names[2])[0].Digest
	s.Inject()
	for want, which := range map[string]Removal{
		`"123456789" is not`: {Digests: []string{published.String(), "123456789"}},
		"or more digits":     {Digests: []string{published.Encoded()[:2]}},
		"from " + names[1]:   {From: []image.Ref{image.ParseRef(names[2]), image.ParseRef(names[1])}},
		"from " + names[2]:   {From: []image.Ref{image.ParseRef(names[2])}, Format: delta.FormatDense},
	} {
		testkit.WantError(t, remove(t, names[3], which), want)
	}
	testkit.Check(t, remove(t, names[3], Removal{All: true, DryRun: true}))
	testkit.Check(t, remove(t, names[3], Removal{Format: delta.FormatDense}))
	wantNoRequest(t, s, "DELETE")
	wantNoRequest(t, s, "PUT")
}

func TestAChainOutlivesTheImagesThatHarborDeletes(t *testing.T) {
	rt.Isolate(t)
	harbor := rt.NewModel(rt.Hosted["Harbor"])
	s := rt.Serve(t, harbor)
	names, built := releases(t, s, 5)
	d := newDevice(t, names[1])
	// The retention rule keeps two releases.
	for n := 2; n <= 5; n++ {
		publish(t, names[n], names[n-1])
		if n > 2 {
			s.Delete(t, repository, built[n-2].Descriptor.Digest)
			harbor.CollectBlobs()
		}
	}
	if pulled := d.mustPull(names[5], RouteChain); len(pulled.Deltas) != 4 {
		t.Errorf("took %d deltas", len(pulled.Deltas))
	}
	d.wantImage(names[5], built[5])

	listed := wantListed(t, names[5], "v4>v5", ">v4", ">", ">")
	testkit.Check(t, remove(t, names[5], Removal{Digests: []string{listed[3].Digest.String()}}))
	wantListed(t, names[5], "v4>v5", ">v4", ">")
}

func TestPublishingFailsIfAPullWouldFindNothing(t *testing.T) {
	rt.Isolate(t)
	s := rt.Serve(t, rt.NewModel(rt.Rules{Referrers: true}))
	names, _ := releases(t, s, 2)
	// The registry indexes the delta, and a moment later has lost it.
	listings := 0
	s.Inject(rt.Fault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if len(s.Requests("PUT", "/manifests/")) > 0 {
			if listings++; listings > 1 {
				w.WriteHeader(http.StatusNotFound)
				return
			}
		}
		next.ServeHTTP(w, r)
	}).On("/referrers/"))
	_, err := publishPrevious(t, names[2], 1)
	testkit.WantError(t, err, "from "+names[1], "a pull would not find it")
}

func TestADeltaThatWasCollectedIsPublishedAgain(t *testing.T) {
	rt.Isolate(t)
	model := rt.NewModel(rt.Rules{})
	s := rt.Serve(t, model)
	names, _ := releases(t, s, 2)
	s.Delete(t, repository, publish(t, names[2], names[1])[0].Digest)
	model.CollectBlobs()
	if again := publish(t, names[2], names[1]); again[0].Existed {
		t.Error("it was taken to be there")
	}
	newDevice(t, names[1]).mustPull(names[2], RouteDelta)
}

func TestPreviousReleases(t *testing.T) {
	rt.Isolate(t)
	// Each tag is given with the day on which its image was made; 0 states none.
	for _, c := range []struct {
		tags, target, want string
	}{
		{"1.9=0a 1.10=0b 1.11=0c 1.12=0d pr-7=0e 1.10-debug=0f stable=0b", "1.11", "1.10 1.9"},
		{"v1.0.0=1 v1.1.0=2 v1.1.1=3 v1.1.2=4 v1.1=4 v1=4", "v1.1.1", "v1.1.0 v1.0.0"},
		{"41=1 42=2 43=2 44=3", "44", "43 41"},
		{"1=0a 2=0b stable=0b", "1", ""},
		{"f00baa1=1 9999999=2 1234567=4 0abcdef=3 fffffff=5", "1234567", "0abcdef 9999999"},
		{"jessie=1 bookworm=3 buster=2 stable=4 trixie=4", "stable", "bookworm buster"},
		{"2026-01-30=1 2026-02-01=2 2026-02-10=3", "2026-02-10", "2026-02-01 2026-01-30"},
		{"1=1", "1", ""},
	} {
		s := rt.Serve(t, rt.NewModel(rt.Rules{}))
		for field := range strings.FieldsSeq(c.tags) {
			tag, day, _ := strings.Cut(field, "=")
			b := testkit.Image{}.Build()
			config := v1.Image{Author: day, Platform: v1.Platform{OS: "linux", Architecture: "arm64"}, RootFS: v1.RootFS{DiffIDs: []digest.Digest{}}}
			if day[0] != '0' {
				config.Created = new(time.Date(2026, 1, int(day[0]-'0'), 0, 0, 0, 0, time.UTC))
			}
			b.Manifest.Config = b.Blobs.Add(v1.MediaTypeImageConfig, testkit.JSON(config))
			b.Descriptor = b.Blobs.Add(v1.MediaTypeImageManifest, testkit.JSON(b.Manifest))
			s.PutImage(t, "os", tag, b)
		}
		s.PutImage(t, "os", "0", on("riscv64", testkit.Image{}).Build())
		s.PutImage(t, "os", "chart", note(v1.DescriptorEmptyJSON, "no image"))
		repo, remote, err := openForWriting(t.Context(), newClient(t), fmt.Sprint(s.Host, "/os:", c.target))
		testkit.Check(t, err)
		target, err := remote.Image(t.Context(), arm64, nil)
		testkit.Check(t, err)
		h, err := readHistory(t.Context(), repo, remote.Name)
		testkit.Check(t, err)
		found, err := h.previous(t.Context(), target, 2)
		testkit.Check(t, err)
		var got []string
		for _, img := range found {
			got = append(got, img.Names[0][strings.LastIndexByte(img.Names[0], ':')+1:])
		}
		if strings.Join(got, " ") != c.want {
			t.Errorf("before %s among %s: %q, want %q", c.target, c.tags, got, c.want)
		}
	}
}
