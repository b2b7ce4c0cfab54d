package transfer

import (
	"net/http"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

// chunkedUpdate returns a device with a gzipped version 1, and a zstd:chunked
// version 2, of whose three large files one has changed.
func chunkedUpdate(t *testing.T, s *rt.Server) (*device, string, testkit.Built) {
	s.Inject()
	names, _ := releases(t, s, 1)
	built := rt.BuildChunked(t, release(2))
	return newDevice(t, names[1]), s.PutImage(t, repository, "v2", built), built
}

func TestOnlyTheFilesThatThePoolLacksAreFetched(t *testing.T) {
	eachRegistry(t, func(t *testing.T, s *rt.Server) {
		d, name, built := chunkedUpdate(t, s)
		s.Inject(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if strings.Contains(r.Header.Get("Range"), ",") {
				t.Errorf("several ranges in one request: %s", r.Header.Get("Range"))
			}
			next.ServeHTTP(w, r)
		})
		pulled := d.mustPull(name, RouteChunked)
		d.wantImage(name, built)
		wantSentAtMost(t, s, fileSize+metadata)
		if pulled.Download < fileSize || pulled.Download > s.Sent() {
			t.Errorf("planned %d bytes and moved %d", pulled.Download, s.Sent())
		}
		newDevice(t).mustPull(name, RouteLayers)
	})
}

func TestTheCheaperOfDeltaAndChunksIsTaken(t *testing.T) {
	s := inMemory(t)
	d, name, built := chunkedUpdate(t, s)
	published := publish(t, name, s.Host+"/"+repository+":v1")[0]
	if plan, err := d.pull(name, PullOptions{DryRun: true}); err != nil || plan.Route != RouteDelta {
		t.Errorf("planned %+v, %v", plan, err)
	}
	s.Inject(rt.Corrupt(100).On(largestPayload(t, s, published).Digest.String()))
	d.mustPull(name, RouteChunked)
	d.wantImage(name, built)

	// A delta from an unrelated image that is held carries all three files.
	s = inMemory(t)
	d, name, _ = chunkedUpdate(t, s)
	unrelated := testkit.Image{Layers: append(release(1).Layers[:1], testkit.Tar(testkit.File("a", testkit.Noise(4, fileSize))))}
	from := s.PutImage(t, repository, "unrelated", unrelated.Build())
	d.mustPull(from, RouteLayers)
	publish(t, name, from)
	d.mustPull(name, RouteChunked)
}

func TestChunksGiveWayToLayers(t *testing.T) {
	s := inMemory(t)
	ranged := func(nth int, fault rt.Fault) rt.Fault {
		return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if len(s.Requests(r.URL.Path)) == nth && r.Header.Get("Range") != "" {
				fault(w, r, next)
			} else {
				next.ServeHTTP(w, r)
			}
		}
	}
	for want, fault := range map[string]rt.Fault{
		"ignores range requests": rt.IgnoreRange(),
		"table of contents":      ranged(1, rt.Corrupt(10)),
		"tar-split data":         ranged(2, rt.Corrupt(10)),
		"route failed":           ranged(3, rt.Corrupt(1000)),
	} {
		d, name, built := chunkedUpdate(t, s)
		s.Inject(fault.On(built.Manifest.Layers[1].Digest.String()))
		pulled := d.mustPull(name, RouteLayers)
		d.wantImage(name, built)
		d.wantSaid(want)
		wantSentAtMost(t, s, 2*pulled.LayerBytes+metadata)
	}
}

func TestChunksResumeInALaterRun(t *testing.T) {
	s := inMemory(t)
	d, name, built := chunkedUpdate(t, s)
	interrupt(t, d, s, name, built.Manifest.Layers[1].Digest, 3, fileSize*9/10)
	d.mustPull(name, RouteChunked)
	d.wantImage(name, built)
	wantSentAtMost(t, s, fileSize/10+metadata)
}
