package mirror

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
	tk "github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

// wantExact pushes a release to a registry that has nothing, and has skopeo read it back.
func (s *site) wantExact(sheaf *tk.Sheaf, source string, n int) {
	s.Helper()
	tk.Need(s.T, "skopeo")
	name, dir := rt.Serve(s.T, rt.InMemory()).Host+"/copy:1", s.TempDir()
	sheaf.Run("push", "--tls-verify=false", source, name)
	tk.Run(s.T, "skopeo", "--insecure-policy", "copy", "--src-tls-verify=false", "--preserve-digests", "docker://"+name, "dir:"+dir)
	if raw, _ := os.ReadFile(dir + "/manifest.json"); digest.FromBytes(raw) != s.releases[n].Descriptor.Digest {
		s.Fatalf("the pushed manifest is %s", raw)
	}
}

func fails(t *testing.T, cmd *exec.Cmd, parts ...string) {
	t.Helper()
	out, err := cmd.CombinedOutput()
	if err == nil {
		t.Fatalf("%s succeeded: %s", cmd, out)
	}
	tk.WantError(t, errors.New(string(out)), parts...)
}

func TestLongACompactedImageLeavesTheStoreByteForByte(t *testing.T) {
	t.Parallel()
	zstd, plain := release(2), release(3)
	zstd.Compress, zstd.LayerType = tk.Zstd, v1.MediaTypeImageLayerZstd
	plain.Compress, plain.LayerType = slices.Clone[[]byte], v1.MediaTypeImageLayer
	s := newSite(t, "", release(1).Chunked(), zstd.Chunked(), plain.Chunked())
	for n, built := range s.releases {
		sheaf := s.sheaf()
		sheaf.Run("pull", s.name(n))
		sheaf.Run("compact")
		if large := tk.Run(t, "find", sheaf.Store+"/blobs", sheaf.Store, "-maxdepth", "3", "-path", "*/sha256/*", "-size", "+20k"); large != "" {
			t.Errorf("release %d keeps %s", n, large)
		}
		tk.WantError(t, errors.New(sheaf.Run("compact", s.name(n))), "Replaced 0")
		sheaf.Run("prune", "--blobs")
		sheaf.Run("fsck")
		s.wantExact(sheaf, s.name(n), n)
		archive := t.TempDir() + "/saved"
		tk.WantError(t, errors.New(sheaf.Run("save", s.name(n), "-o", archive)), string(built.Descriptor.Digest))
		s.sheaf().Run("load", "-i", archive, "--signature-policy", s.machine.Write(t, "any-name.json", fmt.Sprintf(
			`{"default":[{"type":"signedBy","keyType":"GPGKeys","keyPath":%q,"signedIdentity":{"type":"exactReference","dockerReference":%q}}]}`, s.signer.PublicKey, s.name(n))))
		sheaf.Run("prune", "--all")
		if left, _ := filepath.Glob(sheaf.Store + "/parses/*/*"); len(left) > 0 {
			t.Errorf("a prune leaves %q", left)
		}
	}
}

func TestLongADamagedParseIsFoundAndMadeAgain(t *testing.T) {
	t.Parallel()
	s := newBootcSite(t, "", 2)
	sheaf := s.sheaf()
	sheaf.Run("init")
	tk.Check(t, os.WriteFile(sheaf.Store+"/sheaf.toml", []byte("compact = true\n"), 0o644))
	sheaf.Run("pull", s.name(2))
	layer := s.changedLayer(2).Digest
	tk.Check(t, os.Truncate(sheaf.Store+"/parses/sha256/"+layer.Encoded(), 20))
	fails(t, sheaf.Command("fsck"), "parse", layer.Encoded()[:12], s.name(2))
	sheaf.Run("fsck", "--repair")
	s.wantExact(sheaf, s.name(2), 2)
}

func TestLongCompactKeepsABlobThatThePoolCannotReplay(t *testing.T) {
	t.Parallel()
	s := newBootcSite(t, "", 2)
	sheaf := s.sheaf()
	sheaf.Run("pull", s.name(2))
	spoil(t, sheaf.Store+"/composefs")
	fails(t, sheaf.Command("compact"), "fsck --repair")
	s.upstream.HTTP.Close()
	sheaf.Run("fsck", "--repair")
	s.wantExact(sheaf, s.name(2), 2)
}

func TestLongOnlyAnExactPullFetchesParses(t *testing.T) {
	t.Parallel()
	s := newBootcSite(t, "dense", 3)
	tk.WantError(t, errors.New(s.sheaf().Run("delta", "publish", s.name(3), "--from", s.name(2))), ", 0 made now")
	parse := s.attached(2, "parse")
	for name, regain := range map[string][]string{"exact": {"--exact"}, "layers": {"--layers-only", "--keep-blobs"}} {
		sheaf := s.sheaf()
		sheaf.Run("pull", s.name(1))
		s.upstream.Inject()
		sheaf.Run("pull", s.name(2))
		if fetched := s.upstream.Requests(string(parse.Digest)); len(fetched) > 0 {
			t.Errorf("a plain pull made the requests %q", fetched)
		}
		sheaf.Run(append([]string{"pull", s.name(2)}, regain...)...)
		if name == "exact" {
			s.wantSmall()
			// A damaged parse costs its layer.
			s.upstream.Inject(rt.Corrupt(20).On(string(s.attached(3, "parse").Digest)))
			sheaf.Run("pull", "--exact", s.name(3))
			s.wantExact(sheaf, s.name(3), 3)
		} else if !disk.Exists(sheaf.Store + "/blobs/sha256/" + s.changedLayer(2).Digest.Encoded()) {
			t.Error("the compressed layer was not regained")
		}
		s.wantExact(sheaf, s.name(2), 2)
		s.upstream.Inject()
		tk.WantError(t, errors.New(sheaf.Run(append([]string{"pull", s.name(2)}, regain...)...)), "Up to date")
	}
}

func TestLongAnExactDeltaGivesTheOriginalBlobs(t *testing.T) {
	t.Parallel()
	s := newBootcSite(t, "", 2)
	for _, format := range []string{"--dense", "--dense=false"} {
		sheaf, dir := s.sheaf(), t.TempDir()
		sheaf.Run("delta", "create", format, "--exact", "docker://"+s.name(1), "docker://"+s.name(2), dir+"/delta")
		if info, err := os.Stat(dir + "/delta"); err != nil || info.Size() > changedSize/4 {
			t.Fatalf("the delta is %+v, %v", info, err)
		}
		sheaf.Run("pull", s.name(1))
		sheaf.Run("compact")
		sheaf.Run("delta", "apply", "--full", dir+"/delta", dir+"/new")
		s.wantExact(sheaf, dir+"/new", 2)
		sheaf.Run("delta", "import", dir+"/delta", "-t", "new")
		s.wantExact(sheaf, "new", 2)
	}
}
