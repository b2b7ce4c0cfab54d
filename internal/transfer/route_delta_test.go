package transfer

import (
	"context"
	"net/http"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

// largestPayload returns the blob that most of a published delta is.
func largestPayload(t *testing.T, s *rt.Server, p Published) (largest v1.Descriptor) {
	t.Helper()
	m, err := delta.ParseManifest(s.Manifest(t, repository, p.Digest.String()))
	testkit.Check(t, err)
	for _, payload := range m.Payloads(func(digest.Digest) bool { return true }) {
		if payload.Size > largest.Size {
			largest = payload
		}
	}
	return largest
}

func TestAPullTakesAPublishedDelta(t *testing.T) {
	eachRegistry(t, func(t *testing.T, s *rt.Server) {
		names, built := releases(t, s, 2)
		published := publish(t, names[2], names[1], names[2], names[1])
		s.Inject()
		if again := publish(t, names[2], names[1]); len(published) != 1 || !again[0].Existed || again[0].Digest != published[0].Digest {
			t.Errorf("published %+v, then %+v", published, again)
		}
		for _, unwanted := range []string{"PUT", "POST", built[2].Manifest.Layers[1].Digest.String()} {
			wantNoRequest(t, s, unwanted)
		}

		d := newDevice(t, names[1])
		s.Inject()
		unchanged := d.unchanged()
		plan, err := d.pull(names[2], PullOptions{DryRun: true})
		testkit.Check(t, err)
		unchanged()
		if blobs := s.Requests("/blobs/"); len(blobs) != 1 || !strings.HasSuffix(blobs[0], built[2].Manifest.Config.Digest.String()) {
			t.Errorf("a dry run read %q", blobs)
		}

		s.Inject()
		pulled := d.mustPull(names[2], RouteDelta)
		d.wantImage(names[2], built[2])
		if plan.Route != RouteDelta || plan.Download != pulled.Download || pulled.Saved < 2*fileSize || pulled.Deltas[0].Digest != published[0].Digest {
			t.Errorf("planned %+v, pulled %+v", plan, pulled)
		}
		wantSentAtMost(t, s, pulled.Download+metadata)

		newDevice(t).mustPull(names[2], RouteLayers)
		if pulled, err := newDevice(t, names[1]).pull(names[2], PullOptions{LayersOnly: true}); err != nil || pulled.Route != RouteLayers {
			t.Errorf("with LayersOnly: %+v, %v", pulled, err)
		}
	})
}

func TestADeviceSeveralVersionsBehindTakesAChain(t *testing.T) {
	eachRegistry(t, func(t *testing.T, s *rt.Server) {
		names, built := releases(t, s, 4)
		for n := 2; n <= 4; n++ {
			publishAs(t, []string{delta.FormatDense, delta.FormatOCIDelta}[n%2], names[n], names[n-1])
		}
		d := newDevice(t, names[1])
		s.Inject()
		pulled := d.mustPull(names[4], RouteChain)
		d.wantImage(names[4], built[4])
		wantSentAtMost(t, s, pulled.Download+3*metadata)
		if records, _ := d.Records(); len(pulled.Deltas) != 3 || len(records) != 2 || d.HasLayer(built[3].DiffIDs[1]) {
			t.Errorf("%d deltas left %d images", len(pulled.Deltas), len(records))
		}

		direct := publish(t, names[4], names[1])[0]
		newDevice(t, names[1]).mustPull(names[4], RouteDelta)

		d = newDevice(t, names[1])
		s.Inject(rt.Answer(404).On(largestPayload(t, s, direct).Digest.String()))
		d.mustPull(names[4], RouteChain)
		d.wantImage(names[4], built[4])
	})
}

func TestAChainCarriesALayerThatOnlyItsMiddleChanged(t *testing.T) {
	s := inMemory(t)
	names, _ := releases(t, s, 2)
	third := release(2)
	third.Layers[2] = release(3).Layers[2]
	name := s.PutImage(t, repository, "v3", third.Build())
	publish(t, names[2], names[1])
	publish(t, name, names[2])
	d := newDevice(t, names[1])
	d.mustPull(name, RouteChain)
	d.wantImage(name, third.Build())
}

func TestADeltaAppliesToTheOldImageUnderAnyCompression(t *testing.T) {
	s := inMemory(t)
	names, built := releases(t, s, 2)
	publish(t, names[2], names[1])
	old := release(1)
	old.Compress, old.LayerType = testkit.Zstd, v1.MediaTypeImageLayerZstd
	d := newDevice(t, s.PutImage(t, "elsewhere", "v1", old.Build()))
	d.mustPull(names[2], RouteDelta)
	d.wantImage(names[2], built[2])
}

func TestNewLayersAndLooseBlobsComeWithADelta(t *testing.T) {
	eachRegistry(t, func(t *testing.T, s *rt.Server) {
		withKernel := func(n int) testkit.Image {
			img, kernel, initrd := release(n), append(testkit.Noise(6, fileSize), byte(n)), testkit.Noise(7, fileSize)
			img.Loose = [][]byte{kernel, initrd}
			img.Annotations = map[string]string{image.AnnotationKernel: digest.FromBytes(kernel).String(), image.AnnotationInitrd: digest.FromBytes(initrd).String()}
			img.Layers = append(img.Layers, testkit.Noise(uint64(n), 0), testkit.Tar(testkit.File("new", testkit.Noise(uint64(10+n), 500))))
			return img
		}
		older, newer := withKernel(1).Build(), withKernel(2).Build()
		from, name := s.PutImage(t, repository, "v1", older), s.PutImage(t, repository, "v2", newer)
		publishAs(t, delta.FormatDense, name, from)
		d := newDevice(t, from)
		d.wantImage(from, older)
		s.Inject()
		d.mustPull(name, RouteDelta)
		d.wantImage(name, newer)
		wantSentAtMost(t, s, fileSize/2)
	})
}

func TestABadDeltaIsExplainedAndTheNextRouteTaken(t *testing.T) {
	eachRegistry(t, func(t *testing.T, s *rt.Server) {
		names, built := releases(t, s, 2)
		published := publish(t, names[2], names[1])[0]
		payload := largestPayload(t, s, published).Digest.String()
		for want, fault := range map[string]rt.Fault{
			"is missing from":       rt.Answer(404).On(payload),
			"the delta is damaged":  rt.Corrupt(100).On(payload),
			"answered 500":          rt.Answer(500).On(payload),
			"passing over referrer": rt.Answer(404).On(published.Digest.String()),
			"look for deltas":       rt.Answer(503).On("/referrers/"),
		} {
			s.Inject()
			d := newDevice(t, names[1])
			s.Inject(fault)
			d.mustPull(names[2], RouteLayers)
			d.wantImage(names[2], built[2])
			d.wantSaid(want)
		}

		s.Inject(rt.Answer(404).On("HEAD", payload))
		if again := publish(t, names[2], names[1])[0]; again.Existed || again.Uploaded == 0 {
			t.Errorf("a delta that lacks a blob was not mended: %+v", again)
		}
	})
}

func TestAFallbackTagThatHoldsSomethingElseMeansANormalPull(t *testing.T) {
	s := inMemory(t)
	names, built := releases(t, s, 2)
	s.PutImage(t, repository, "sha256-"+built[2].Descriptor.Digest.Encoded(), built[1])
	for _, status := range []int{404, 400, 406} {
		s.Inject(rt.Answer(status).On("/referrers/"))
		d := newDevice(t, names[1])
		d.mustPull(names[2], RouteLayers)
		d.wantImage(names[2], built[2])
	}
}

func makeDelta(t *testing.T, from, to testkit.Built) (manifest []byte, content testkit.Blobs) {
	t.Helper()
	made, err := delta.Create(t.Context(), local(t, from), local(t, to), delta.CreateOptions{Scratch: image.Scratch{Dir: t.TempDir()}})
	testkit.Check(t, err)
	defer made.Close()
	content = testkit.Blobs{}
	for _, desc := range made.Blobs() {
		content[desc.Digest], err = image.ReadBlob(t.Context(), made.Content, desc, 1<<20)
		testkit.Check(t, err)
	}
	return made.Raw, content
}

func TestAnUntrustedDeltaCannotChangeWhatIsInstalled(t *testing.T) {
	other := release(3).Build()
	raw, content := makeDelta(t, release(1).Build(), other)
	for want, roles := range rt.Disguises {
		s := inMemory(t)
		names, built := releases(t, s, 2)
		key := rt.NewSigner(t)
		s.PutImage(t, repository, "", key.Bundle(built[2].Descriptor))
		s.PutImage(t, repository, "", rt.Disguise(t, raw, content, other, built[2], roles))
		d := newDevice(t, names[1])
		pulled, err := d.pull(names[2], requiring(t, key.PublicKey))
		testkit.Check(t, err)
		d.wantImage(names[2], built[2])
		if len(pulled.Abandoned) != 1 || !strings.Contains(pulled.Abandoned[0].Reason, want) || d.HasLayer(other.DiffIDs[1]) {
			t.Errorf("%s: got %+v", want, pulled)
		}
	}
}

func TestADeltaResumesInALaterRun(t *testing.T) {
	s := inMemory(t)
	names, _ := releases(t, s, 1)
	built := release(15).Build()
	name := s.PutImage(t, repository, "v15", built)
	payload := largestPayload(t, s, publish(t, name, names[1])[0])
	d := newDevice(t, names[1])
	interrupt(t, d, s, name, payload.Digest, 1, int(payload.Size*9/10))
	pulled := d.mustPull(name, RouteDelta)
	d.wantImage(name, built)
	wantSentAtMost(t, s, payload.Size/10+metadata)
	if pulled.Download > payload.Size/10+1000 {
		t.Errorf("planned %d bytes, with a tenth of %d to go", pulled.Download, payload.Size)
	}
}

// interrupt cancels a pull once it has n bytes of its nth request for blob.
func interrupt(t *testing.T, d *device, s *rt.Server, name string, blob digest.Digest, nth, n int) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	s.Inject(rt.Fault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		switch seen := len(s.Requests(blob.String())); {
		case seen < nth:
			next.ServeHTTP(w, r)
		case seen == nth:
			rt.Drop(n)(w, r, next)
		default: // It asks for the rest, so it has kept the start.
			cancel()
			<-r.Context().Done()
		}
	}).On(blob.String()))
	_, err := d.pullUntil(ctx, name, PullOptions{})
	testkit.WantError(t, err, "canceled")
	s.Inject()
}

func TestEachPlatformOfAnIndexGetsItsDelta(t *testing.T) {
	eachRegistry(t, func(t *testing.T, s *rt.Server) {
		from := s.PutImage(t, repository, "v1", multiPlatform(on("amd64", release(1)), on("arm64", release(2))))
		name := s.PutImage(t, repository, "v2", multiPlatform(on("amd64", release(3)), on("arm64", release(4)), on("riscv64", release(5))))
		if published := publish(t, name, from); len(published) != 2 {
			t.Fatalf("published %+v", published)
		}
		d := newDevice(t)
		d.platform = image.Platform{OS: "linux", Architecture: "arm64"}
		d.mustPull(from, RouteLayers)
		d.mustPull(name, RouteDelta)
		d.wantImage(name, on("arm64", release(4)).Build())
	})
}

func TestAChainThatDoesNotFitOnTheDiskGivesWayToLayersThatDo(t *testing.T) {
	s := inMemory(t)
	names, built := releases(t, s, 3)
	free, err := disk.FreeSpace(t.TempDir())
	testkit.Check(t, err)
	// By the estimate, layers take 3.5 times their size, and three hops 7.5.
	large := release(4).Build()
	large.Manifest.Layers[1].Size = free / 5
	large.Descriptor = large.Blobs.Add(v1.MediaTypeImageManifest, testkit.JSON(large.Manifest))
	name := s.PutImage(t, repository, "v4", large)
	publish(t, names[2], names[1])
	publish(t, names[3], names[2])
	raw, content := makeDelta(t, built[3], release(4).Build())
	s.PutImage(t, repository, "", rt.Disguise(t, raw, content, release(4).Build(), large, nil))
	d := newDevice(t, names[1])
	if plan, err := d.pull(name, PullOptions{DryRun: true}); err != nil || plan.Route != RouteLayers {
		t.Errorf("planned %+v, %v", plan, err)
	}
	d.wantSaid("delta-chain route is smaller")
}
