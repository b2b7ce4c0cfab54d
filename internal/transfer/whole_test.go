package transfer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

var arm64 = image.Platform{OS: "linux", Architecture: "arm64"}

func twoPlatforms(n int) testkit.Built {
	return multiPlatform(on("arm64", release(n)), on("riscv64", release(n)))
}

// note makes a referrer of a type that sheaf knows nothing of.
func note(subject v1.Descriptor, text string) testkit.Built {
	blobs := testkit.Blobs{}
	m := testkit.Image{}.Build().Manifest
	m.ArtifactType, m.Subject = "application/example", &v1.Descriptor{MediaType: subject.MediaType, Digest: subject.Digest, Size: subject.Size}
	m.Config, m.Layers = blobs.Add(v1.MediaTypeEmptyJSON, []byte("{}")), []v1.Descriptor{blobs.Add("text/plain", []byte(text))}
	return testkit.Built{Descriptor: blobs.Add(m.MediaType, testkit.JSON(m)), Manifest: m, Blobs: blobs}
}

// listening returns a context whose warnings go to the buffer.
func listening(t *testing.T) (context.Context, *bytes.Buffer) {
	var said bytes.Buffer
	return progress.With(t.Context(), progress.NewPlain(&said, progress.Warn)), &said
}

// copyWhole copies between registries' names and references to files.
func copyWhole(ctx context.Context, t *testing.T, from, to string, platform image.Platform) Contents {
	t.Helper()
	var w *Whole
	var err error
	client, scratch := newClient(t), image.Scratch{Dir: t.TempDir()}
	if ref := image.ParseRef(from); ref.Transport.IsFile() {
		w, err = OpenWhole(ctx, ref, platform, scratch)
	} else {
		remote, failure := client.Open(ctx, from)
		testkit.Check(t, failure)
		w, err = ReadWhole(ctx, remote, platform, trust.Gate{}, scratch)
	}
	testkit.Check(t, err)
	defer w.Close()
	if ref := image.ParseRef(to); ref.Transport.IsFile() {
		err = w.Write(ctx, ref)
	} else {
		_, err = w.Push(ctx, client, to)
	}
	testkit.Check(t, err)
	return w.Contents()
}

// aFleet publishes three releases for two platforms, each with a delta from the
// one before. The last is signed, and has a note that is signed too.
func aFleet(t *testing.T, key rt.Signer) (s *rt.Server, names []string, newest testkit.Built) {
	s, names = rt.Serve(t, rt.NewModel(rt.Rules{Referrers: true})), []string{""}
	for n := 1; n <= 3; n++ {
		newest = twoPlatforms(n)
		if names = append(names, s.PutImage(t, repository, fmt.Sprint("v", n), newest)); n > 1 {
			publish(t, names[n], names[n-1])
		}
	}
	attached := note(newest.Descriptor, "release notes")
	s.PutImage(t, repository, "", attached)
	s.PutImage(t, repository, "", key.Bundle(attached.Descriptor))
	s.PutImage(t, repository, "", key.Bundle(newest.Descriptor))
	s.PutImage(t, repository, registry.AccessoryTags(newest.Descriptor.Digest)[0], key.Payload([]byte("an attestation")))
	return s, names, newest
}

func TestACopyCarriesAllThatHangsOnAnImage(t *testing.T) {
	rt.Isolate(t)
	key := rt.NewSigner(t)
	_, names, newest := aFleet(t, key)
	dir := t.TempDir()
	archive, layout := "oci-archive:"+filepath.Join(dir, "os.tar"), "oci:"+filepath.Join(dir, "os")+":stable"
	want := fmt.Sprint(Contents{[]string{"linux/arm64", "linux/riscv64"}, 2, 4, 2})
	for _, way := range [][2]string{{names[3], archive}, {archive, layout}} {
		if got := fmt.Sprint(copyWhole(t.Context(), t, way[0], way[1], image.Platform{})); got != want {
			t.Fatalf("to %s: carried %s, want %s", way[1], got, want)
		}
	}
	rt.EachHosted(t, func(t *testing.T, s *rt.Server) {
		name := s.Host + "/site/os:stable"
		copyWhole(t.Context(), t, layout, name, image.Platform{})
		puts := s.Requests("PUT")
		if !bytes.Equal(s.Manifest(t, "site/os", "stable"), newest.Blobs[newest.Descriptor.Digest]) || !strings.HasSuffix(puts[len(puts)-1], "/stable") {
			t.Fatalf("the tag holds another index, or did not move last: %q", puts)
		}
		d := newDevice(t)
		d.platform = arm64
		d.mustPull(names[1], RouteLayers)
		if pulled, err := d.pull(name, requiring(t, key.PublicKey)); err != nil || pulled.Route != RouteChain {
			t.Fatalf("pulled by %q: %v\n%s", pulled.Route, err, &d.said)
		}
		d.wantImage(name, on("arm64", release(3)).Build())

		s.Inject()
		if got := fmt.Sprint(copyWhole(t.Context(), t, names[3], name, image.Platform{})); got != want {
			t.Errorf("a second copy carried %s, want %s", got, want)
		}
		wantNoRequest(t, s, "POST")
		wantNoRequest(t, s, "PUT", "/sha256-", ".sheaf")
		if got := fmt.Sprint(copyWhole(t.Context(), t, name, "oci:"+t.TempDir(), image.Platform{})); got != want {
			t.Errorf("the registry gave back %s, want %s", got, want)
		}
	})
}

func TestOnePlatformOfAnIndexKeepsItsSignatureAndDeltas(t *testing.T) {
	rt.Isolate(t)
	key := rt.NewSigner(t)
	s, names, _ := aFleet(t, key)
	whole, single := "oci:"+filepath.Join(t.TempDir(), "whole"), "oci:"+filepath.Join(t.TempDir(), "single")
	copyWhole(t.Context(), t, names[3], whole, image.Platform{})
	copyWhole(t.Context(), t, names[3], single, arm64)
	for from, platform := range map[string]image.Platform{names[3]: arm64, whole: arm64, single: {}} {
		name := rt.Serve(t, rt.NewModel(rt.Rules{})).Host + "/os:stable"
		copyWhole(t.Context(), t, from, name, platform)
		d := newDevice(t)
		d.platform = arm64
		d.mustPull(names[1], RouteLayers)
		if pulled, err := d.pull(name, requiring(t, key.PublicKey)); err != nil || pulled.Route != RouteChain {
			t.Errorf("from %s: pulled by %q: %v", from, pulled.Route, err)
		}
	}
	for _, dest := range []string{names[1], "oci:" + filepath.Join(t.TempDir(), "again") + ":v1"} {
		ctx, said := listening(t)
		copyWhole(ctx, t, names[2], dest, image.Platform{})
		copyWhole(ctx, t, names[3], dest, arm64)
		if strings.Count(said.String(), "is an index for linux/arm64, linux/riscv64, and one image will replace it") != 1 {
			t.Errorf("to %s: said %q", dest, said)
		}
	}

	// Within one repository, only the tag has to move.
	s.Inject()
	copyWhole(t.Context(), t, names[3], s.Host+"/"+repository+":stable", image.Platform{})
	wantNoRequest(t, s, "/referrers/")
	wantNoRequest(t, s, "POST")
}

func TestACopyLeavesOutOnlyWhatItsSourceHasLost(t *testing.T) {
	rt.Isolate(t)
	s, built := rt.Serve(t, rt.NewModel(rt.Rules{Referrers: true})), release(1).Build()
	name, broken := s.PutImage(t, repository, "v1", built), note(built.Descriptor, "lost")
	s.PutImage(t, repository, "", broken)
	s.PutImage(t, repository, "", note(built.Descriptor, "kept"))
	dest := rt.Serve(t, rt.NewModel(rt.Rules{}))
	for _, to := range []string{dest.Host + "/os:v1", "oci-archive:" + filepath.Join(t.TempDir(), "os.tar")} {
		s.Inject(rt.Answer(404).On(broken.Manifest.Layers[0].Digest.String()))
		ctx, said := listening(t)
		if got := copyWhole(ctx, t, name, to, image.Platform{}); got.Others != 1 {
			t.Errorf("carried %+v", got)
		}
		testkit.WantError(t, errors.New(said.String()), "leaving out referrer "+image.Short(broken.Descriptor.Digest))
	}
	for want, fault := range map[string]rt.Fault{
		"is missing": rt.Answer(404).On(built.Manifest.Layers[1].Digest.String()),
		"503":        rt.Answer(503).On(broken.Descriptor.Digest.String()),
	} {
		s.Inject(fault)
		dest.Inject()
		remote, err := newClient(t).Open(t.Context(), name)
		testkit.Check(t, err)
		w, err := ReadWhole(t.Context(), remote, image.Platform{}, trust.Gate{}, image.Scratch{})
		testkit.Check(t, err)
		_, err = w.Push(t.Context(), newClient(t), dest.Host+"/other:v1")
		testkit.WantError(t, err, want)
		wantNoRequest(t, dest, "PUT", "/manifests/v1")
	}
}

func TestLayoutsThatOtherToolsWrite(t *testing.T) {
	rt.Isolate(t)
	s, index := rt.Serve(t, rt.NewModel(rt.Rules{Referrers: true})), twoPlatforms(1)
	parsed, err := image.ParseIndex(index.Blobs[index.Descriptor.Digest])
	testkit.Check(t, err)
	attached, sparse := note(index.Descriptor, "from oras"), maps.Clone(index.Blobs)
	maps.Copy(index.Blobs, attached.Blobs)
	delete(sparse, parsed.Manifests[1].Digest)
	write := func(blobs testkit.Blobs, entries ...v1.Descriptor) string {
		path := filepath.Join(t.TempDir(), "os.tar")
		testkit.Check(t, os.WriteFile(path, testkit.Tar(testkit.LayoutEntries(blobs, entries...)...), 0o644))
		return "oci-archive:" + path
	}
	for i, c := range []struct {
		from     string
		platform image.Platform
		want     Contents
	}{
		{write(index.Blobs, attached.Descriptor, index.Descriptor), image.Platform{}, Contents{Platforms: []string{"linux/arm64", "linux/riscv64"}, Others: 1}},
		{write(index.Blobs, parsed.Manifests...), image.Platform{}, Contents{Platforms: []string{"linux/arm64", "linux/riscv64"}}},
		{write(index.Blobs, parsed.Manifests...), arm64, Contents{Platforms: []string{"linux/arm64"}}},
		{write(sparse, index.Descriptor), image.Platform{}, Contents{Platforms: []string{"linux/arm64"}}},
	} {
		got := copyWhole(t.Context(), t, c.from, fmt.Sprint(s.Host, "/os:", i), c.platform)
		if listed := platformsOf(s.Manifest(t, "os", fmt.Sprint(i))); fmt.Sprint(got) != fmt.Sprint(c.want) || len(listed) == 2 != (len(got.Platforms) == 2) {
			t.Errorf("layout %d: carried %+v, and the tag lists %v; want %+v", i, got, listed, c.want)
		}
	}
}

func TestSkopeoReadsAWholeArchive(t *testing.T) {
	testkit.Need(t, "skopeo")
	rt.Isolate(t)
	s, names, newest := aFleet(t, rt.NewSigner(t))
	dir := t.TempDir()
	copyWhole(t.Context(), t, names[3], "oci-archive:"+dir+"/os.tar", image.Platform{})
	testkit.Run(t, "skopeo", "--insecure-policy", "--registries.d", dir, "copy", "--all", "--preserve-digests", "--dest-tls-verify=false",
		"oci-archive:"+dir+"/os.tar", "docker://"+s.Host+"/again:1")
	if !bytes.Equal(s.Manifest(t, "again", "1"), newest.Blobs[newest.Descriptor.Digest]) {
		t.Error("skopeo found another index")
	}
}

func TestAMirrorThatLacksDeltasAndSpoilsBlobs(t *testing.T) {
	mirror, origin := rt.Serve(t, rt.InMemory()), rt.Serve(t, rt.InMemory())
	rt.Isolate(t).Write(t, rt.Conf, fmt.Sprintf("[[registry]]\nlocation = %q\nmirror = [{location = %q}]", origin.Host, mirror.Host))
	names, built := releases(t, origin, 2)
	releases(t, mirror, 2)
	publish(t, names[2], names[1])
	damaged := built[1].Manifest.Layers[1].Digest.String()
	mirror.Inject(rt.Corrupt(5000).On(damaged))
	origin.Inject()
	d := newDevice(t, names[1])
	if blobs := origin.Requests("/blobs/"); len(blobs) != 1 || !strings.HasSuffix(blobs[0], damaged) {
		t.Errorf("the registry was asked for %q", blobs)
	}
	d.mustPull(names[2], RouteDelta)
	for _, n := range []int{1, 2} {
		if got := copyWhole(t.Context(), t, names[n], "oci:"+t.TempDir(), image.Platform{}); got.Deltas != n-1 {
			t.Errorf("carried %+v", got)
		}
	}
}
