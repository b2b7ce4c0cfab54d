package transfer

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/memory"
	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

// publishDeclaring attaches a dense delta whose declarations are replaced by others.
func publishDeclaring(t *testing.T, name string, old, target testkit.Built, declared map[string]string) (own digest.Digest, payload v1.Descriptor) {
	t.Helper()
	from, to := local(t, old), local(t, target)
	defer from.Close()
	defer to.Close()
	d, err := delta.Create(t.Context(), from, to, delta.CreateOptions{Format: delta.FormatDense, Dense: delta.DenseOptions{Version: 1}, Scratch: image.Scratch{Dir: t.TempDir()}})
	testkit.Check(t, err)
	defer d.Close()
	var m v1.Manifest
	testkit.Check(t, json.Unmarshal(d.Raw, &m))
	maps.DeleteFunc(m.Annotations, func(key, _ string) bool { return strings.HasPrefix(key, "io.sheaf.delta.") })
	maps.Copy(m.Annotations, declared)
	repo, _, err := newClient(t).Destination(name)
	testkit.Check(t, err)
	changed := registry.NewManifest(m.MediaType, testkit.JSON(m))
	_, err = attachArtifact(t.Context(), repo, changed, d.Content, d.Blobs())
	testkit.Check(t, err)
	return changed.Digest, m.Layers[2]
}

func TestADeltaThatCannotFitIsNotDownloaded(t *testing.T) {
	s := inMemory(t)
	names, built := releases(t, s, 2)
	_, payload := publishDeclaring(t, names[2], built[1], built[2], map[string]string{"io.sheaf.delta.least-memory": "200000000"})
	small, large := newDeviceWith(t, memory.NewBudget(100e6, nil), names[1]), newDeviceWith(t, memory.NewBudget(300e6, nil), names[1])
	s.Inject()
	small.mustPull(names[2], RouteLayers)
	small.wantSaid("passing over delta", "needs 200.0 MB of memory, and 100.0 MB")
	wantNoRequest(t, s, payload.Digest.String())
	large.mustPull(names[2], RouteDelta)

	// It does not hide a larger delta that fits.
	publish(t, names[2], names[1])
	if pulled := newDeviceWith(t, memory.NewBudget(100e6, nil), names[1]).mustPull(names[2], RouteDelta); pulled.Deltas[0].Format != delta.FormatOCIDelta {
		t.Errorf("pulled by %+v", pulled.Deltas)
	}
}

func TestADeltaThatDeclaresNothingIsJudgedByItsPayloads(t *testing.T) {
	s := inMemory(t)
	names, built := releases(t, s, 2)
	publishDeclaring(t, names[2], built[1], built[2], nil)
	newDeviceWith(t, memory.NewBudget(64e6, nil), names[1]).mustPull(names[2], RouteDelta)
	tiny := newDeviceWith(t, memory.NewBudget(20e6, nil), names[1])
	if pulled := tiny.mustPull(names[2], RouteLayers); len(pulled.Abandoned) > 0 {
		t.Errorf("it was tried: %+v", pulled.Abandoned)
	}
	tiny.wantSaid("passing over delta")
}

func TestPreferringTimeWeighsWorkAgainstTheLink(t *testing.T) {
	s := inMemory(t)
	names, built := releases(t, s, 2)
	slow, _ := publishDeclaring(t, names[2], built[1], built[2], map[string]string{"io.sheaf.delta.least-memory": "40000000", "io.sheaf.delta.work-ms": "900000000"})
	d := newDevice(t, names[1])
	plan := func(opts PullOptions) Pulled {
		opts.DryRun = true
		pulled, err := d.pull(names[2], opts)
		testkit.Check(t, err)
		return pulled
	}
	if bytes := plan(PullOptions{}); bytes.Route != RouteDelta || bytes.LinkRate != 0 || len(bytes.Estimates) != 2 || bytes.Estimates[1].Work <= bytes.Estimates[0].Work {
		t.Errorf("by bytes: %+v", bytes)
	}
	if fast := plan(PullOptions{PreferTime: true}); fast.Route != RouteLayers || fast.LinkRate == 0 || fast.Estimates[1].Total <= fast.Estimates[0].Total {
		t.Errorf("by time: %+v", fast)
	}

	// On a slow link a delta wins, but not the smallest one.
	publish(t, names[2], names[1])
	const rate = 100_000
	s.Inject(rt.Throttle(rate))
	pulled, err := d.pull(names[2], PullOptions{PreferTime: true})
	testkit.Check(t, err)
	if pulled.Route != RouteDelta || pulled.Deltas[0].Digest == slow || pulled.LinkRate > 3*rate {
		t.Errorf("on a slow link: %+v", pulled)
	}
	d.wantImage(names[2], built[2])
}

func TestARebuildThatPrefersTimeLeavesASlowDeltaAlone(t *testing.T) {
	s := inMemory(t)
	names, built := releases(t, s, 2)
	publishDeclaring(t, names[2], built[1], built[2], map[string]string{"io.sheaf.delta.least-memory": "40000000", "io.sheaf.delta.work-ms": "900000000"})
	remote, err := newClient(t).Open(t.Context(), names[2])
	testkit.Check(t, err)
	img, err := remote.Image(t.Context(), image.Platform{}, nil)
	testkit.Check(t, err)
	opts := RebuildOptions{OpenBase: func(context.Context, *delta.Manifest) (delta.Base, error) { return delta.Base{}, nil }}
	if hops, _, err := new(Rebuilding).findChain(t.Context(), img, remote, opts); len(hops) != 1 || err != nil {
		t.Errorf("by bytes: %d deltas, %v", len(hops), err)
	}
	opts.PreferTime = true
	if hops, _, err := new(Rebuilding).findChain(t.Context(), img, remote, opts); len(hops) > 0 || !errors.Is(err, ErrLayersAreFaster) {
		t.Errorf("by time: %d deltas, %v", len(hops), err)
	}
}

func TestPublishingTellsDeltasApartByTheirOptions(t *testing.T) {
	eachRegistry(t, func(t *testing.T, s *rt.Server) {
		names, _ := releases(t, s, 2)
		made := map[delta.DenseOptions]digest.Digest{}
		for range 2 {
			for _, opts := range []delta.DenseOptions{{}, {Version: 1}, {MaxApplyMemory: 64e6}, {MaxApplyMemory: 128e6}} {
				published := publishWith(t, delta.FormatDense, opts, names[2], names[1])[0]
				if earlier, again := made[opts]; published.Existed != again || again && published.Digest != earlier {
					t.Errorf("with %+v: %+v after %q", opts, published, earlier)
				}
				made[opts] = published.Digest
			}
		}
	})
}
