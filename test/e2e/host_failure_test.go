//go:build e2e

package e2e

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/guest"
	"github.com/sheaf/sheaf/internal/testkit"
)

// The kernel of host-12 is 6.1, whose overlayfs has no layers of data only.
func TestHostOnAnOldKernelAndItsFailures(t *testing.T) {
	h := newHost(t, "ext4", "-L", "my-root")
	h.install(corpus(t, "host-12"))
	qemuArgs, options := h.bootLoader()
	h.unmount()
	fails := func(code guest.Code, options string) {
		t.Run(code.String(), func(t *testing.T) {
			console := h.start(t, append(qemuArgs, options)...)
			console.Expect(code.String() + `.*\n +hint: `)
			console.Wait()
		})
	}
	fails(guest.NoStoreDevice, options+" root=UUID=0 sheaf.timeout=1")
	fails(guest.StoreMountFailed, options+" rootflags=nonsense")
	fails(guest.ImageMountFailed, regexp.MustCompile(`[0-9a-f]{128}`).ReplaceAllString(options, strings.Repeat("0", 128)))
	fails(guest.NotVerified, strings.Replace(options, "composefs=?", "composefs=", 1))

	console := h.start(t, append(qemuArgs, options+" root=LABEL=my-root rootflags=noatime init=/bin/sh")...)
	console.Expect(`# `)
	wantOutput(t, console, "ls / | grep -c '^[0-9a-f][0-9a-f]$'; head -c 2 /etc/debian_version", "0\n12")
	console.Run("cat " + victim + " >/tmp/copy && cmp " + victim + " /tmp/copy && ! touch /usr/file && touch /etc/file /var/file")
	console.Send("sync; exit")
	console.Wait()

	h.mount()
	testkit.Check(t, os.RemoveAll(h.only("state/deploy/*/etc")))
	h.unmount()
	fails(guest.NoState, options)
}
