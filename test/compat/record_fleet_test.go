package compat

import (
	"fmt"
	"testing"

	tk "github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/registrytest"
)

// observingFleet is run on the files that TestRecordFleet makes. Each line is a command,
// and after a bar the fields that vary.
var observingFleet = []string{
	"verify os:1 --verify-key key.pem --json", "verify oci:published:2 --verify-key key.pem --json",
	"copy oci:published:2 REGISTRY/os:2 --tls-verify=false --json",
	"delta ls REGISTRY/os:2 --tls-verify=false --json",
	"pull REGISTRY/os:2 -t os:2 --exact --verify-key key.pem --tls-verify=false --json | new_bytes disk_bytes received_bytes estimates",
	"save os:2 -o saved.tar --json", "verify saved.tar --verify-key key.pem --json", "fsck --json",
	"--store host host status --json", "--store host host upgrade --check --json", "--store host host finalize --json",
	"--store host host pin rollback --json", "--store host host unpin rollback --json", "--store host fsck --json",
}

// TestRecordFleet is the tool that makes a release's directory "fleet": signed images,
// a published delta with its parses, and a host that has gone back from one release
// and staged the next.
func TestRecordFleet(t *testing.T) {
	w, key := startRecording(t, "fleet"), registrytest.NewSigner(t)
	tk.Run(t, "cp", key.PublicKey, w.dir+"/key.pem")
	for n := 1; n <= 3; n++ {
		// systemd puts each new deployment on trial. The image has a sheaf and its unit, or
		// else the deployment would get a copy of the running program, which is this large test.
		built := sampleImage(t, n, tk.File("usr/lib/systemd/systemd", "").Perm(0o755), tk.Symlink("sbin/init", "/usr/lib/systemd/systemd"),
			tk.File("usr/lib/systemd/system/boot-complete.target", ""), tk.File("usr/lib/systemd/system/sheaf-check-boot.service", ""),
			tk.File("usr/bin/sheaf", tk.Noise(2, 30_000)).Perm(0o755))
		name := w.registry.PutImage(t, "os", fmt.Sprint(n), built)
		w.registry.PutImage(t, "os", registrytest.SignatureTag(built.Descriptor.Digest), key.Simple(built.Descriptor.Digest, name))
	}
	const signed = " --verify-key key.pem --tls-verify=false"
	w.run("pull REGISTRY/os:1 -t os:1" + signed)
	w.run("delta publish REGISTRY/os:2 --from REGISTRY/os:1 --tls-verify=false")
	w.run("copy REGISTRY/os:2 oci:published:2 --tls-verify=false")
	w.makeHost("host install REGISTRY/os:1"+signed, "tag REGISTRY/os:1 os:usb", "host switch os:usb"+signed, "host finalize",
		"pull REGISTRY/os:2 -t os:usb"+signed, "host upgrade", "host finalize", "host rollback", "host pin rollback",
		"pull REGISTRY/os:3 -t os:usb"+signed, "host upgrade")
	w.freeze(observingFleet, "store", "host", "published", "key.pem")
}
