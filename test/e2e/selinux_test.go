//go:build e2e

package e2e

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

// enforcingArgs give a root shell on the serial port. The policy lets no getty start one.
var enforcingArgs = []string{
	"--karg=console=ttyS0", "--karg=loglevel=1", "--karg=mitigations=off", "--karg=security=selinux", "--karg=systemd.debug_shell=ttyS0",
	"--karg=systemd.mask=serial-getty@ttyS0.service", "--karg=systemd.mask=getty@tty1.service", "--karg=systemd.mask=ssh.service",
	// These only cost an emulator time.
	"--karg=systemd.mask=ldconfig.service", "--karg=systemd.mask=systemd-hwdb-update.service", "--karg=cryptomgr.notests", "--karg=systemd.show_status=error",
	"--karg=systemd.default_device_timeout_sec=600", "--karg=systemd.default_timeout_start_sec=600",
}

// awaitEnforcing waits for the end of a boot, which must have gone well.
func awaitEnforcing(t *testing.T, console *testkit.Console) {
	t.Helper()
	console.Expect(`root@[^\n]*# `)
	console.Run("stty cols 4000; export TERM=dumb SYSTEMD_PAGER=")
	// A slow systemd lets a request time out.
	for state := ""; !strings.HasSuffix(state, "running") && !strings.HasSuffix(state, "degraded"); {
		state, _ = console.Try("sleep 15; systemctl is-system-running")
	}
	console.Run("dmesg | grep -q 'SELinux: *Initializing'") // the policy lets us read the log, and it is whole
	if got, _ := console.Try("getenforce; systemctl --failed --no-legend; dmesg | grep 'avc:.*unlabeled_t'"); got != "Enforcing" {
		t.Errorf("SELinux is not enforcing, or units failed or met unlabelled files:\n%s", got)
	}
}

// sitePolicy adds a type that the policy before it does not know.
const sitePolicy = `(type site_conf_t) (roletype object_r site_conf_t) (typeattributeset file_type (site_conf_t))
(filecon "/etc/site\.conf" file (system_u object_r site_conf_t ((s0) (s0))))`

func TestDiskBootsEnforcingAndUpdates(t *testing.T) {
	testkit.Need(t, qemu, "sfdisk", "mkfs.fat", "mcopy", "mkfs.xfs")
	h := &testHost{Sheaf: testkit.NewSheaf(t, testkit.BuildPrograms(t)), t: t, disk: filepath.Join(t.TempDir(), "disk")}
	w := newWorkshop(t, "bootc13", testkit.File("site.cil", sitePolicy))
	w.run("semodule --noreload --install /site.cil")
	old := derive(t, "bootc13", programFiles(t, h.Bin)...)
	updated := derive(t, "bootc13", slices.Concat(programFiles(t, h.Bin), w.take("etc/selinux/default/policy/*"), w.take("etc/selinux/default/contexts/files/*"),
		[]testkit.Entry{testkit.File("etc/site.conf", "new"), fileOf(t, rootfs(t, "bootc13-updated")+"/usr/sbin/nginx", "usr/sbin/nginx")})...)
	delta := filepath.Join(t.TempDir(), "update.delta")
	h.Run("delta", "create", old, updated, delta)
	h.Run(append([]string{"host", "install", old, "--to-disk", h.disk, "--size=4G", "--filesystem=xfs", "--keep-blobs=false"}, enforcingArgs...)...)

	uefi := flash(t, firmware, variables)
	console := h.start(t, append(uefi, "-fw_cfg", "name=opt/delta,file="+delta)...)
	awaitEnforcing(t, console)
	if got := console.Run("find / /sysroot -xdev -context '*:unlabeled_t:*'"); got != "" {
		t.Errorf("these have no label:\n%s", got)
	}
	console.Run("echo mine >/etc/local && modprobe qemu_fw_cfg && cp /sys/firmware/qemu_fw_cfg/by_name/opt/delta/raw /var/tmp/update.delta")
	console.Run("sheaf -q delta import /var/tmp/update.delta -t os:next")
	console.Send("sheaf host switch os:next --apply")
	awaitShutdown(t, console)

	console = h.start(t, uefi...)
	awaitEnforcing(t, console)
	wantOutput(t, console, "stat -c %C /etc/site.conf /etc/local /usr/sbin/nginx | cut -d: -f3; cat /etc/local", "site_conf_t\netc_t\nhttpd_exec_t\nmine")
	console.Run("while systemctl -q is-active sheaf-check-boot; do sleep 10; done; ! ls /sysroot/boot/loader/entries | grep +")
	wantOutput(t, console, "find /sysroot -xdev -context '*:unlabeled_t:*'; restorecon -Rnv /etc | cat", "")
	if status := console.Run("sheaf host status"); !regexp.MustCompile(`booted +os:next`).MatchString(status) {
		t.Errorf("the status is:\n%s", status)
	}
}

func TestVMBootsEnforcing(t *testing.T) {
	testkit.Need(t, qemu, "mkfs.ext4")
	sheaf := testkit.NewSheaf(t, testkit.BuildPrograms(t))
	sheaf.Run("load", "-i", corpus(t, "bootc13"), "-t", "os", "--keep-blobs=false")
	sheaf.CreateVM("one", append([]string{"--image", "os", "--cpus", "1"}, enforcingArgs...)...)
	console := sheaf.StartVM("one")
	awaitEnforcing(t, console)
	// This shell runs as initrc_t, whose new files in /etc the policy makes etc_runtime_t.
	wantOutput(t, console, "echo >>/etc/shadow; touch /etc/new; stat -c %C / /etc /etc/shadow /etc/new | cut -d: -f3", "root_t\netc_t\nshadow_t\netc_runtime_t")
}
