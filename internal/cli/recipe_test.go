package cli_test

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/opencontainers/image-spec/specs-go"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

func releaseForTwoPlatforms(n int) testkit.Built {
	blobs, index := testkit.Blobs{}, v1.Index{Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: v1.MediaTypeImageIndex}
	for _, arch := range []string{"amd64", "arm64"} {
		b := testkit.Image{Arch: arch, Layers: [][]byte{testkit.Tar(testkit.File("program", append(testkit.Noise(1, 50_000), fmt.Sprint(arch, n)...)))}}.Build()
		maps.Copy(blobs, b.Blobs)
		b.Descriptor.Platform = &v1.Platform{OS: "linux", Architecture: arch}
		index.Manifests = append(index.Manifests, b.Descriptor)
	}
	return testkit.Built{Descriptor: blobs.Add(index.MediaType, testkit.JSON(index)), Blobs: blobs}
}

// The real cosign would write to sigstore's public log, so a script stands in for it.
func TestTheManualsRecipeForCI(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile("../../docs/guides/fleet-updates.md")
	testkit.Check(t, err)
	recipe := regexp.MustCompile("(?s)## Publish from CI.*?```sh\n(.*?)```").FindSubmatch(page)[1]
	s := newSite(t)
	s.Inject(rt.TokenLogin(1000))
	testkit.Check(t, os.Chmod(s.Write(t, "bin/cosign", "#!/bin/sh\necho cosign \"$@\"\n"), 0o755))
	repo := s.Host + "/fleet/os"
	for _, run := range []struct {
		version, deltas int
		want            string
	}{{9, 0, "No deltas to publish"}, {10, 2, "published"}, {10, 2, "already there"}, {11, 4, "published"}} {
		built := releaseForTwoPlatforms(run.version)
		built.WriteArchive(t, s.Path("os.oci-archive"))
		cmd := exec.CommandContext(t.Context(), "sh", "-c", string(recipe))
		cmd.Dir = s.Dir
		cmd.Env = append(s.command("").Env, "REPO="+repo, fmt.Sprint("VERSION=", run.version), "SHEAF_STORE=ci", "PATH="+s.Path("bin")+":"+os.Getenv("PATH"))
		out, err := cmd.CombinedOutput()
		if err != nil || !bytes.Contains(out, []byte(run.want)) || strings.Count(string(out), " dense ") != run.deltas || bytes.Contains(out, []byte("warning")) {
			t.Fatalf("version %d: %v; want %d deltas, %q and no warning in:\n%s", run.version, err, run.deltas, run.want, out)
		}
		if !bytes.Equal(s.Manifest(t, "fleet/os", "stable"), built.Blobs[built.Descriptor.Digest]) {
			t.Fatalf("version %d: the tag does not hold the index", run.version)
		}
		if run.version == 9 {
			s.sheaf("Route: layers", "device", "pull", "--platform", "linux/arm64", repo+":stable")
		}
	}
	s.sheaf("Route: delta", "device", "pull", "--platform", "linux/arm64", repo+":stable")
	if _, err := os.Stat(s.Path("ci")); err == nil {
		t.Error("the recipe made a store")
	}
}
