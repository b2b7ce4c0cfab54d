package cli_test

import (
	"os"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

func hostRelease(version, arch string) testkit.Built {
	return testkit.Image{Arch: arch, Layers: [][]byte{testkit.Tar(append(testkit.BootFiles(), testkit.File("etc/os-release", "VERSION_ID="+version),
		testkit.File("usr/lib/modules/"+testkit.KernelVersion+"/loop.ko", testkit.FakeModule("name=loop")))...)}}.Build()
}

func TestAHostRemembersWhatItFollows(t *testing.T) {
	t.Setenv("SHEAF_INIT", testkit.FakeInit(t))
	s, root := newSite(t), testkit.LoopFS(t, "ext4", 128<<20).Dir
	key, next := rt.NewSigner(t), rt.NewSigner(t)
	publish := func(tag, version string, signers ...rt.Signer) string {
		built := hostRelease(version, "")
		for _, signer := range signers {
			s.PutImage(t, "os", rt.SignatureTag(built.Descriptor.Digest), signer.Simple(built.Descriptor.Digest, s.Host+"/os"))
		}
		return s.PutImage(t, "os", tag, built)
	}
	stable, canary := publish("stable", "1", key), publish("canary", "1")
	s.sheaf("Installed", root, "host", "install", stable, "--verify-key", key.PublicKey)
	testkit.Check(t, os.Remove(key.PublicKey))

	// The name is the one that was given, whichever tag was pulled last.
	s.sheaf("", root, "pull", canary)
	s.sheaf("docker://"+stable, root, "host", "switch", stable)
	publish("canary", "2")
	s.sheaf("Nothing to do", root, "host", "upgrade")

	// The key holds for the whole repository, and for what is in the store.
	publish("stable", "2")
	s.refuses("no signature", root, "host", "upgrade")
	s.sheaf("", root, "pull", canary)
	s.refuses("no signature", root, "host", "switch", canary)
	publish("stable", "3", key)
	s.sheaf("Staged", root, "host", "upgrade")
	s.sheaf("", root, "host", "finalize")

	// A new key outlasts a rollback.
	publish("stable", "4", next)
	s.sheaf("Staged", root, "host", "upgrade", "--verify-key", next.PublicKey)
	s.sheaf("", root, "host", "finalize")
	s.sheaf("", root, "host", "rollback")
	publish("stable", "5", key)
	s.refuses("signature", root, "host", "upgrade")
	publish("stable", "6", next)
	s.sheaf("Staged", root, "host", "upgrade")
	s.sheaf("", root, "host", "finalize")

	// A held release is not downloaded again once it has left the store.
	s.sheaf("", root, "prune", "--all")
	publish("stable", "4")
	s.Inject()
	s.sheaf("Not staged", root, "host", "upgrade")
	if layer := hostRelease("4", "").Manifest.Layers[0].Digest.String(); len(s.Requests(layer)) > 0 {
		t.Errorf("the requests were %s", strings.Join(s.Requests(), ", "))
	}

	s.PutImage(t, "os", "stable", hostRelease("7", "riscv64"))
	s.refuses("the image is for riscv64", root, "host", "upgrade", "--forget-key")
	publish("stable", "0")
	s.sheaf("version 0 is older than the current 6", root, "host", "upgrade", "--forget-key")
	s.sheaf("Staged", root, "host", "upgrade")
}
