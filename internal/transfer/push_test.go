package transfer

import (
	"bytes"
	"path/filepath"
	"slices"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

func (d *device) push(name, dest string) Pushed {
	d.t.Helper()
	img, err := d.Image(d.t.Context(), name)
	testkit.Check(d.t, err)
	defer img.Close()
	pushed, err := Push(d.t.Context(), newClient(d.t), img, dest, PushOptions{Scratch: d.Scratch()})
	testkit.Check(d.t, err)
	return pushed
}

func TestPushIsBytePerfect(t *testing.T) {
	eachRegistry(t, func(t *testing.T, s *rt.Server) {
		img, kernel := release(1), testkit.Noise(6, 5000)
		img.Layers = append(img.Layers, img.Layers[0])
		img.Loose, img.Annotations = [][]byte{kernel}, map[string]string{image.AnnotationKernel: digest.FromBytes(kernel).String()}
		built := img.Build()
		// Only a copy that is never parsed and written again keeps this.
		built.Descriptor = built.Blobs.Add(built.Descriptor.MediaType, append(testkit.JSON(built.Manifest), " \n"...))
		d := newDevice(t)
		d.mustVerify(rt.Serve(t, rt.InMemory()).PutImage(t, repository, "v1", built))
		name := s.Host + "/" + repository + ":v1"
		if pushed := d.push(built.Descriptor.Digest.String(), name); pushed.Digest != built.Descriptor.Digest || pushed.Uploaded < 4*fileSize {
			t.Errorf("got %+v", pushed)
		}
		requests := s.Requests()
		if !bytes.Equal(s.Manifest(t, repository, "v1"), built.Blobs[built.Descriptor.Digest]) || len(s.Requests("POST")) != 5 ||
			requests[len(requests)-1] != "PUT /v2/"+repository+"/manifests/v1" {
			t.Errorf("the manifest differs, or was not last after five uploads: %q", requests)
		}
		newDevice(t, name).wantImage(name, built)
		if again := d.push(built.Descriptor.Digest.String(), name); again.Uploaded != 0 {
			t.Errorf("pushing again uploaded %d bytes", again.Uploaded)
		}
		_, err := Push(t.Context(), newClient(t), local(t, built), s.Host+"/os@"+digest.FromString("").String(), PushOptions{})
		testkit.WantError(t, err, "would be "+built.Descriptor.Digest.String())
	})
}

func TestPushWithoutTheCompressedLayers(t *testing.T) {
	s := rt.Serve(t, rt.Distribution(t))
	rt.Isolate(t).Write(t, rt.Auth, rt.AuthFile(s.Host, rt.Password))
	img := release(1)
	img.Compress = func(layer []byte) []byte { return slices.Concat(testkit.Gzip(layer), testkit.Gzip(nil)) }
	built := img.Build()
	name := s.PutImage(t, repository, "v1", built)
	d := newDevice(t, name)
	s.Inject(rt.TokenLogin(100))
	for _, dest := range []string{name + "-again", s.Host + "/promoted/os:v1"} {
		if pushed := d.push(name, dest); pushed.Digest != built.Descriptor.Digest || pushed.Uploaded != 0 {
			t.Errorf("to %s, whose registry has the blobs: %+v", dest, pushed)
		}
	}

	elsewhere := rt.Serve(t, rt.InMemory())
	elsewhere.PutImage(t, repository, "base", testkit.Image{Layers: img.Layers[:1], Compress: img.Compress}.Build())
	pushed := d.push(name, elsewhere.Host+"/"+repository+":v1")
	copied, err := openRemote(t.Context(), newClient(t), pushed.Destination, image.Platform{}, nil)
	testkit.Check(t, err)
	if pushed.Digest == built.Descriptor.Digest || copied.Digest() != pushed.Digest || copied.ID() != built.Manifest.Config.Digest ||
		copied.Layers[0].Digest != built.Manifest.Layers[0].Digest {
		t.Errorf("pushed %+v as %s", pushed, copied.RawManifest)
	}
	newDevice(t, pushed.Destination)
}

func TestSkopeoReadsAndWritesWhatSheafDoes(t *testing.T) {
	testkit.Need(t, "skopeo")
	eachRegistry(t, func(t *testing.T, s *rt.Server) {
		built, dir := release(1).Build(), t.TempDir()
		skopeoCopy := func(from, to string) {
			testkit.Run(t, "skopeo", "--insecure-policy", "--registries.d", dir, "copy", "--preserve-digests", "--src-tls-verify=false", "--dest-tls-verify=false", from, to)
		}
		name := s.Host + "/" + repository + ":v1"
		skopeoCopy("oci:"+built.WriteLayout(t, filepath.Join(dir, "in")), "docker://"+name)
		d := newDevice(t)
		d.mustVerify(name)
		d.wantImage(name, built)

		pushed := d.push(name, rt.Serve(t, rt.Distribution(t)).Host+"/copy")
		out := image.Ref{Transport: image.OCILayout, Location: filepath.Join(dir, "out")}
		skopeoCopy("docker://"+pushed.Destination, out.String())
		img, err := image.Open(t.Context(), out, image.Platform{}, d.Scratch())
		testkit.Check(t, err)
		defer img.Close()
		if img.Digest() != built.Descriptor.Digest {
			t.Errorf("skopeo read %s", img.Digest())
		}
	})
}

func TestADeltaFileGoesToAndComesFromARegistry(t *testing.T) {
	eachRegistry(t, func(t *testing.T, s *rt.Server) {
		names, built := releases(t, s, 2)
		d := newDevice(t, names[1])
		made, err := delta.Create(t.Context(), local(t, built[1]), local(t, built[2]), delta.CreateOptions{Scratch: d.Scratch()})
		testkit.Check(t, err)
		defer made.Close()
		repo := s.Host + "/" + repository
		_, err = PushDelta(t.Context(), newClient(t), made, names[1])
		testkit.WantError(t, err, "would be replaced")
		pinned := repo + "@" + made.Descriptor.Digest.String()
		for dest, want := range map[string]string{names[2]: pinned, repo: pinned, repo + ":update": repo + ":update", s.Host + "/deltas:1-2": s.Host + "/deltas:1-2"} {
			pushed, err := PushDelta(t.Context(), newClient(t), made, dest)
			if err != nil || pushed.Destination != want {
				t.Fatalf("to %s: %+v, %v", dest, pushed, err)
			}
		}
		wantNoRequest(t, s, "PUT", "/manifests/v")
		wantNoRequest(t, s, "PUT", "/manifests/latest")
		d.mustPull(names[2], RouteDelta)

		open := func(name string) (*delta.Delta, error) {
			remote, err := newClient(t).Open(t.Context(), name)
			testkit.Check(t, err)
			return OpenDelta(t.Context(), remote, image.Scratch{})
		}
		fetched, err := open(s.Host + "/deltas:1-2")
		testkit.Check(t, err)
		applied, err := fetched.Apply(t.Context(), delta.Base{Image: local(t, built[1])}, d.Scratch())
		testkit.Check(t, err)
		defer applied.Close()
		_, err = applied.Unpack(t.Context(), applied.Layers, d.Scratch())
		testkit.Check(t, err)

		_, err = open(names[1])
		testkit.WantError(t, err, "it is an image")
		_, err = d.pull(repo+":update", PullOptions{})
		testkit.WantError(t, err, "it is a delta")
	})
}
