//go:build e2e

package e2e

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/opencontainers/image-spec/specs-go"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

func readJSON[T any](t *testing.T, path string) (value T) {
	t.Helper()
	raw, err := os.ReadFile(path)
	testkit.Check(t, err)
	testkit.Check(t, json.Unmarshal(raw, &value))
	return value
}

// staticRegistry lays a delta out below dir as a web server would give os:new and
// its referrers. It has no layers, so only the delta can update a device. It
// returns the digest of os:new.
func staticRegistry(t *testing.T, layout, dir string) string {
	t.Helper()
	blobs, manifests := filepath.Join(dir, "v2/os/blobs"), filepath.Join(dir, "v2/os/manifests")
	testkit.Check(t, os.MkdirAll(blobs, 0o755))
	testkit.Check(t, os.MkdirAll(manifests, 0o755))
	testkit.Check(t, os.WriteFile(filepath.Join(dir, "v2/index.html"), []byte("{}"), 0o644))
	inLayout := func(d v1.Descriptor) string { return filepath.Join(layout, "blobs/sha256", d.Digest.Encoded()) }
	own := readJSON[v1.Index](t, filepath.Join(layout, "index.json")).Manifests[0]
	delta := readJSON[v1.Manifest](t, inLayout(own))
	for _, blob := range append(delta.Layers, delta.Config) {
		testkit.Check(t, os.Link(inLayout(blob), filepath.Join(blobs, blob.Digest.String())))
	}
	testkit.Check(t, os.Link(inLayout(own), filepath.Join(manifests, own.Digest.String())))
	testkit.Check(t, os.Link(inLayout(*delta.Subject), filepath.Join(manifests, "new")))
	own.ArtifactType = delta.ArtifactType
	referrers := v1.Index{Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: v1.MediaTypeImageIndex, Manifests: []v1.Descriptor{own}}
	testkit.Check(t, os.WriteFile(filepath.Join(manifests, "sha256-"+delta.Subject.Digest.Encoded()), testkit.JSON(referrers), 0o644))
	return delta.Subject.Digest.String()
}

func TestAGuestWith256MBPullsPatch13ByItsDefaultDelta(t *testing.T) {
	testkit.Need(t, qemu, "mkfs.ext4")
	bin, disk, layout := testkit.BuildPrograms(t), t.TempDir(), filepath.Join(t.TempDir(), "delta")
	// What the guest finds in /srv is made here, where it is quick.
	device := testkit.NewSheaf(t, bin)
	device.Store = filepath.Join(disk, "upper/srv/store")
	device.Run("load", "-i", corpus(t, "host-13"), "--keep-blobs=false")
	sheaf := testkit.NewSheaf(t, bin)
	sheaf.Run("delta", "create", "--dense", corpus(t, "host-13"), corpus(t, "host-13-updated"), "oci:"+layout)
	target := staticRegistry(t, layout, filepath.Join(disk, "upper/srv/www"))

	sheaf.LoadImage("device", testkit.KernelFiles(t), testkit.BusyboxFiles(t), testkit.ProgramFiles(t, filepath.Join(bin, "sheaf"), "usr/bin/sheaf"))
	sheaf.CreateVM("small", "--image", "device", "--cpus", "2", "--memory", "256M", "--disk", "2G", "--karg", "quiet")
	testkit.Run(t, "mkfs.ext4", "-q", "-F", "-d", disk, filepath.Join(sheaf.Store, "uppers/small/upper.ext4"))

	console := sheaf.StartVM("small")
	console.Expect(testkit.BusyboxPrompt)
	t.Log(console.Run("grep -E 'Mem(Total|Available)|SwapTotal' /proc/meminfo"))
	console.Run("grep -q 'SwapTotal: *0 kB' /proc/meminfo && ip link set lo up && httpd -p 127.0.0.1:5000 -h /srv/www")
	console.Send("time sheaf --store /srv/store --progress plain pull --tls-verify=false 127.0.0.1:5000/os:new >/srv/result; echo status=$?.")
	// Progress comes every few seconds, however slow the emulation is.
	for status := ""; status != "0"; {
		if status = console.Expect(`rebuilding files|status=(\d+)\.`)[1]; status != "" && status != "0" {
			t.Fatalf("the pull ended with status %s", status)
		}
	}
	if result := console.Run("cat /srv/result"); !strings.Contains(result, "Route: delta (dense)") || !strings.Contains(result, target) {
		t.Errorf("the pull says:\n%s", result)
	}
	sheaf.Run("vm", "stop", "small", "--force")
}

func TestTheFirstReleasePassesOverVersion2(t *testing.T) {
	first, err := testkit.FirstRelease(t.TempDir())
	if err != nil {
		testkit.Missing(t, err.Error())
	}
	bin := testkit.BuildPrograms(t)
	rt.Isolate(t)
	rt.Each(t, func(t *testing.T, s *rt.Server) {
		var names [2]string
		for i := range names {
			text := testkit.Prose(1, 300_000)[i*9:]
			names[i] = s.PutImage(t, "os", string(rune('a'+i)), testkit.Image{Layers: [][]byte{testkit.Tar(testkit.File("news.gz", testkit.Gzip(text)))}}.Build())
		}
		// update returns the route, and the blobs that were asked for.
		update := func(program string) (string, string) {
			store := filepath.Join(t.TempDir(), "store")
			var pulled struct{ Route string }
			for _, name := range names {
				s.Inject()
				out, err := exec.Command(program, "--store", store, "--json", "pull", "--tls-verify=false", name).Output()
				testkit.Check(t, err)
				testkit.Check(t, json.Unmarshal(out, &pulled))
			}
			return pulled.Route, strings.Join(s.Requests("/blobs/"), "\n")
		}
		_, byLayers := update(first)
		ci := testkit.NewSheaf(t, bin)
		ci.Run("delta", "publish", "--tls-verify=false", names[1], "--from", names[0])
		if route, blobs := update(first); route != "layers" || blobs != byLayers {
			t.Errorf("beside version 2 it updates by %s, with\n%s\nand before with\n%s", route, blobs, byLayers)
		}
		if route, _ := update(filepath.Join(bin, "sheaf")); route != "delta" {
			t.Errorf("this release updates by %s", route)
		}
		ci.Run("delta", "publish", "--tls-verify=false", "--dense-version", "1", names[1], "--from", names[0])
		if route, _ := update(first); route != "delta" {
			t.Errorf("beside both versions it updates by %s", route)
		}
	})
}
