//go:build e2e

package e2e

import (
	"encoding/base64"
	"os"
	"path/filepath"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

const qemu = "qemu-system-x86_64"

// corpus returns the archive of an image of the corpus, such as "host-13".
func corpus(t *testing.T, name string) string {
	t.Helper()
	dir := os.Getenv("SHEAF_CORPUS")
	if dir == "" {
		t.Fatal("set SHEAF_CORPUS to the directory of the corpus, or run `make e2e`")
	}
	archive := filepath.Join(dir, name+".oci-archive")
	_, err := os.Stat(archive)
	testkit.Check(t, err)
	return archive
}

// autologin is a kernel argument that makes the serial login prompt lead straight
// to a root shell. The corpus has no passwords, and from Debian 13 on not even
// /bin/login. It takes systemd 256.
var autologin = "systemd.set_credential_binary=systemd.unit-dropin.serial-getty@ttyS0.service:" + base64.StdEncoding.EncodeToString([]byte(
	"[Service]\nEnvironment=HOME=/root\nExecStart=\nExecStart=/sbin/agetty --autologin root --login-program /bin/bash --login-options=-l - dumb\n"))

// awaitLogin waits for that prompt and the shell after it, and quietens both
// the shell and the kernel so that Console.Run sees only a command's output.
func awaitLogin(t *testing.T, console *testkit.Console) {
	t.Helper()
	console.Expect(`login: root \(automatic login\)`)
	console.Expect(`root@[^\n]*# `)
	console.Run("dmesg -n 1; stty cols 4000; export TERM=dumb SYSTEMD_PAGER=")
}
