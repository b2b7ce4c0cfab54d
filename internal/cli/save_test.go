package cli_test

import (
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
	"github.com/sheaf/sheaf/internal/view/podman"
)

func TestSaveSaysThatItDropsSignaturesAndItsAdviceWorks(t *testing.T) {
	t.Parallel()
	s, key, img := newSite(t), rt.NewSigner(t), fleetRelease(1)
	name := s.PutImage(t, "os", "1", img)
	s.PutImage(t, "os", rt.SignatureTag(img.Descriptor.Digest), key.Simple(img.Descriptor.Digest, s.Host+"/os"))
	s.sheaf("", "device", "pull", "--keep-blobs=false", "--verify-key", key.PublicKey, name)
	s.sheaf("signatures, which are for the old digest, were left out; to avoid that, first pull the image again with `sheaf pull --exact`",
		"device", "save", name, "-o", "unsigned.tar")
	s.sheaf("", "other", "init")
	s.refuses("no signature", "other", "load", "unsigned.tar", "--verify-key", key.PublicKey)

	s.sheaf("", "device", "pull", "--exact", name)
	s.sheaf(img.Descriptor.Digest.String(), "device", "save", name, "-o", "signed.tar")
	s.sheaf("Stored", "other", "load", "signed.tar", "--verify-key", key.PublicKey)
}

func TestPushToContainersStorage(t *testing.T) {
	t.Parallel()
	testkit.NeedRoot(t)
	testkit.Need(t, "skopeo")
	if !podman.Built {
		t.Skip("this build cannot write containers-storage")
	}
	s, img := newSite(t), fleetRelease(1)
	dir := testkit.LoopFS(t, "ext4", 64<<20).Dir
	dest := "containers-storage:[overlay@" + dir + "/root+" + dir + "/run:overlay.skip_mount_home=true]example.com/os:1"
	s.sheaf("", "store", "load", img.WriteArchive(t, s.Path("os.tar")), "-t", "os")
	for range 2 {
		s.sheaf(img.Descriptor.Digest.String(), "store", "push", "os", dest)
	}
	if out := testkit.Run(t, "skopeo", "inspect", dest); !strings.Contains(out, img.Descriptor.Digest.String()) {
		t.Errorf("skopeo sees %s", out)
	}
}
