package transfer

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

// metadata is room for manifests, configs and error bodies.
const metadata = 12_000

func TestOnlyMissingLayersAreFetchedAndEachOnce(t *testing.T) {
	eachRegistry(t, func(t *testing.T, s *rt.Server) {
		names, _ := releases(t, s, 1)
		d := newDevice(t, names[1])
		next := release(2)
		next.Layers = append(next.Layers, next.Layers[1])
		next.Compress, next.LayerType = testkit.Zstd, v1.MediaTypeImageLayerZstd
		built := next.Build()
		name := s.PutImage(t, repository, "v2", built)
		s.Inject()
		pulled := d.mustPull(name, RouteLayers)
		d.wantImage(name, built)
		d.wantSaid("no delta is published")
		if want := built.Manifest.Layers[1].Size + built.Manifest.Layers[2].Size; pulled.Download != want || pulled.Saved != 0 || !pulled.Changed {
			t.Errorf("got %+v, want a download of %d", pulled, want)
		}
		wantSentAtMost(t, s, pulled.Download+metadata)
	})
}

func TestAPullWithNothingNewMakesAtMostThreeRequests(t *testing.T) {
	s := rt.Serve(t, rt.InMemory())
	rt.Isolate(t).Write(t, rt.Auth, rt.AuthFile(s.Host, rt.Password))
	index := multiPlatform(on("arm64", release(1)), on("riscv64", release(2)))
	name := s.PutImage(t, repository, "v1", index)
	key := rt.NewSigner(t)
	s.PutImage(t, repository, "", key.Bundle(index.Descriptor))
	d := newDevice(t)
	d.platform = image.Platform{OS: "linux", Architecture: "riscv64"}
	d.mustPull(name, RouteLayers)
	d.wantImage(name, on("riscv64", release(2)).Build())
	_, err := d.Prune(t.Context(), store.PruneOptions{})
	testkit.Check(t, err)
	defer d.unchanged()()
	for want, login := range [][]rt.Fault{1: nil, 2: {rt.BasicLogin()}, 3: {rt.TokenLogin(9)}} {
		s.Inject(login...)
		pulled, err := d.pull(name, requiring(t, key.PublicKey))
		if err != nil || pulled.Route != RouteNone || pulled.Changed || len(s.Requests()) != max(want, 1) || len(s.Requests("GET", "/manifests/")) > 0 {
			t.Errorf("got %+v, %v after %q", pulled, err, s.Requests())
		}
	}
}

func TestADockerManifestListIsPulled(t *testing.T) {
	eachRegistry(t, func(t *testing.T, s *rt.Server) {
		if strings.HasSuffix(t.Name(), "/zot") {
			t.Skip("zot takes only OCI's media types")
		}
		b := testkit.Image{Arch: "arm64", Layers: release(1).Layers, LayerType: image.MediaTypeDockerLayer}.Build()
		b.Manifest.MediaType, b.Manifest.Config.MediaType = image.MediaTypeDockerManifest, image.MediaTypeDockerConfig
		b.Descriptor = b.Blobs.Add(b.Manifest.MediaType, testkit.JSON(b.Manifest))
		b.Descriptor.Platform = &v1.Platform{OS: "linux", Architecture: "arm64"}
		list := v1.Index{Versioned: b.Manifest.Versioned, MediaType: image.MediaTypeDockerList, Manifests: []v1.Descriptor{b.Descriptor}}
		name := s.Put(t, repository, "v1", b.Blobs.Add(list.MediaType, testkit.JSON(list)), b.Blobs)
		d := newDevice(t)
		d.platform = image.Platform{OS: "linux", Architecture: "s390x"}
		_, err := d.pull(name, PullOptions{})
		testkit.WantError(t, err, "no image for linux/s390x", "linux/arm64")
		d.platform.Architecture = "arm64"
		d.mustPull(name, RouteLayers)
		d.wantImage(name, b)
	})
}

// breakAt lets so many bytes of a blob through, and then refuses it.
func breakAt(blob digest.Digest, n int) []rt.Fault {
	refuse := rt.Answer(http.StatusServiceUnavailable)
	var once sync.Once
	return []rt.Fault{rt.Fault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		fault := refuse
		once.Do(func() { fault = rt.Drop(n) })
		fault(w, r, next)
	}).On("GET", blob.String())}
}

func TestADownloadResumesInALaterRun(t *testing.T) {
	eachRegistry(t, func(t *testing.T, s *rt.Server) {
		built := testkit.Image{Layers: release(1).Layers[1:2]}.Build()
		name, layer := s.PutImage(t, repository, "v1", built), built.Manifest.Layers[0]
		for _, ranges := range []bool{true, false} {
			d := newDevice(t)
			s.Inject(breakAt(layer.Digest, int(layer.Size*9/10))...)
			_, err := d.pull(name, PullOptions{})
			testkit.WantError(t, err, "503")
			most := layer.Size - layer.Size*9/10
			if plan, err := d.pull(name, PullOptions{DryRun: true}); err != nil || plan.Download != most {
				t.Errorf("%d bytes remain, %v; want %d", plan.Download, err, most)
			}
			if s.Inject(); !ranges {
				s.Inject(rt.IgnoreRange())
				most = layer.Size
			}
			d.mustPull(name, RouteLayers)
			d.wantImage(name, built)
			wantSentAtMost(t, s, most+metadata)
		}
	})
}

func TestADamagedOrMissingLayerLeavesNoImage(t *testing.T) {
	s := inMemory(t)
	built := testkit.Image{Layers: release(1).Layers[:1]}.Build()
	name := s.PutImage(t, repository, "v1", built)
	d := newDevice(t)
	defer d.unchanged()()
	for want, fault := range map[string]rt.Fault{"layer ": rt.Corrupt(20_000), "is missing from " + s.Host: rt.Answer(404)} {
		s.Inject(fault.On(built.Manifest.Layers[0].Digest.String()))
		_, err := d.pull(name, PullOptions{})
		testkit.WantError(t, err, want)
	}
	_, err := d.pull(name+"0", PullOptions{})
	testkit.WantError(t, err, "has no tag v10")
}

func TestTooLittleDiskIsFoundBeforeTheDownload(t *testing.T) {
	s := inMemory(t)
	huge := release(1).Build()
	huge.Manifest.Layers[0].Size = 1 << 49
	huge.Descriptor = huge.Blobs.Add(v1.MediaTypeImageManifest, testkit.JSON(huge.Manifest))
	name := s.PutImage(t, repository, "v1", huge)
	d := newDevice(t)
	defer d.unchanged()()
	if _, err := d.pull(name, PullOptions{}); !disk.IsFull(err) {
		t.Errorf("got %v", err)
	}
	if plan, err := d.pull(name, PullOptions{DryRun: true}); err != nil || plan.Disk < 2<<49 {
		t.Errorf("a dry run gave %+v, %v", plan, err)
	}
	d.wantSaid(ErrEstimate.Error())
	for _, layer := range huge.Manifest.Layers {
		wantNoRequest(t, s, layer.Digest.String())
	}
}

func TestRacingPullsFetchOnce(t *testing.T) {
	s := inMemory(t)
	names, built := releases(t, s, 2)
	publish(t, names[2], names[1])
	d := newDevice(t, names[1])
	routes := make(chan Route, 3)
	var pulls sync.WaitGroup
	for range cap(routes) {
		pulls.Go(func() {
			pulled, err := d.pull(names[2], PullOptions{})
			if routes <- pulled.Route; err != nil {
				t.Error(err)
			}
		})
	}
	pulls.Wait()
	if got := fmt.Sprint(<-routes, <-routes, <-routes); strings.Count(got, string(RouteNone)) != 2 {
		t.Errorf("routes: %s", got)
	}
	d.wantImage(names[2], built[2])
}

func TestMirrors(t *testing.T) {
	down, mirror, origin := rt.Serve(t, http.NotFoundHandler()), rt.Serve(t, rt.InMemory()), rt.Serve(t, rt.InMemory())
	rt.Isolate(t).Write(t, rt.Conf, fmt.Sprintf("unqualified-search-registries = [%[1]q, %[3]q]\n"+
		"[[registry]]\nlocation = %[3]q\nmirror = [{location = %[1]q}, {location = '%[2]s/cache'}]", down.Host, mirror.Host, origin.Host))
	names, built := releases(t, origin, 1)
	mirror.PutImage(t, "cache/"+repository, "v1", built[1])
	newDevice(t, repository+":v1").wantImage(names[1], built[1])
	wantNoRequest(t, origin)

	// What the mirror lacks comes from the registry: here a layer and the signature.
	key := rt.NewSigner(t)
	origin.PutImage(t, repository, "", key.Bundle(built[1].Descriptor))
	mirror.Inject(rt.Answer(404).On(built[1].Manifest.Layers[1].Digest.String()))
	d := newDevice(t)
	_, err := d.pull(names[1], requiring(t, key.PublicKey))
	testkit.Check(t, err)
	d.wantImage(names[1], built[1])
	wantNoRequest(t, origin, built[1].Manifest.Layers[0].Digest.String())

	_, err = d.pull(names[1]+"0", PullOptions{})
	testkit.WantError(t, err, down.Host, mirror.Host, origin.Host)
}

func TestARepairTakesWholeLayers(t *testing.T) {
	s := inMemory(t)
	names, built := releases(t, s, 2)
	publish(t, names[2], names[1])
	d := newDevice(t, names[1])
	d.mustPull(names[2], RouteDelta)
	pulled, err := d.pull(names[2], PullOptions{Add: store.AddOptions{Repair: built[2].DiffIDs[1:2]}})
	if err != nil || pulled.Route != RouteLayers || pulled.MissingLayers != 1 {
		t.Errorf("got %+v, %v", pulled, err)
	}
}
