package vm

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/progress"
)

const (
	consoleSocket = "console.sock"
	monitorSocket = "qmp.sock"
	logFile       = "console.log"
)

// inheritedDir is how QEMU reaches the VM's directory, its descriptor 3. The
// real path may be longer than a socket's may be.
const inheritedDir = "/proc/self/fd/3/"

// StartOptions hold for one run of a VM.
type StartOptions struct {
	// Emulate does without KVM. Inside another VM, KVM may open and still not run a guest.
	Emulate bool
}

// Start runs a VM in the background, and returns once QEMU is up. It resumes
// one that QEMU paused because the host's disk was full.
func (m *Manager) Start(ctx context.Context, name string, opts StartOptions) error {
	v, lock, err := m.lockIdle(ctx, name)
	if errors.Is(err, errRunning) {
		switch m.runState(ctx, name) {
		case runPaused:
			_, err := m.monitor(ctx, name, "cont")
			return err
		case runBroken:
			return ErrKVMFailed
		default:
			return errors.New("it is running already")
		}
	}
	if err != nil {
		return err
	}
	defer lock.Unlock()
	p, err := platformOf(v.Architecture)
	if err != nil {
		return err
	}
	if _, err := exec.LookPath(p.qemu); err != nil {
		return fmt.Errorf("%s is not on PATH; install QEMU (on Debian, the package %s)", p.qemu, p.debianPackage)
	}
	if !disk.Exists(m.upperPath(name)) {
		return fmt.Errorf("its writable disk %s is missing; `sheaf vm reset %s` makes an empty one", m.upperPath(name), name)
	}
	if err := v.checkBootFiles(ctx, m.instanceDir(name)); err != nil {
		return err
	}
	for _, port := range v.Ports {
		if err := port.checkFree(); err != nil {
			return err
		}
	}
	lower, err := m.Images.Lower(ctx, v.LowerDigest, v.Labelled)
	if err != nil {
		return err
	}
	kvm := !opts.Emulate && v.Architecture == runtime.GOARCH && hasKVM()
	if !kvm && !opts.Emulate {
		progress.Infof(ctx, "KVM is not available, so %s runs under emulation, which is slow", name)
	}
	args, err := m.qemuArgs(v, p, lower, kvm)
	if err != nil {
		return err
	}
	return m.launch(ctx, name, p.qemu, args)
}

func (m *Manager) launch(ctx context.Context, name, qemu string, args []string) error {
	dir, err := disk.Open(m.instanceDir(name))
	if err != nil {
		return err
	}
	defer dir.Close()
	progress.Debugf(ctx, "running %s %q", qemu, args)
	cmd := exec.CommandContext(ctx, qemu, args...)
	cmd.ExtraFiles = []*os.File{dir}
	cmd.WaitDelay = time.Second // for the daemon to let go of the output
	if out, err := cmd.CombinedOutput(); err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		return programError(ctx, qemu, out, err)
	}
	return nil
}

func hasKVM() bool {
	f, err := os.OpenFile("/dev/kvm", os.O_RDWR, 0)
	return err == nil && f.Close() == nil
}

func (m *Manager) qemuArgs(v *Instance, p platform, lower string, kvm bool) ([]string, error) {
	cmdline, err := v.cmdline(bls.Arg("console=" + p.console))
	if err != nil {
		return nil, err
	}
	dir := m.instanceDir(v.Name)
	args := []string{
		"-name", v.Name, "-nodefaults", "-no-user-config", "-display", "none",
		"-daemonize", "-pidfile", filepath.Join(dir, pidFile),
		"-machine", p.machine, "-cpu", "max", "-smp", strconv.Itoa(v.CPUs), "-m", fmt.Sprintf("%dM", v.MemoryMiB),
		"-kernel", inheritedDir + kernelFile, "-initrd", inheritedDir + initrdFile, "-append", string(cmdline),
		// The guest names disks in this order. The format is stated, so that no
		// guest or image can pass its disk off as one with a backing file.
		"-drive", "if=none,id=upper,format=raw,discard=unmap,file=" + optionValue(m.upperPath(v.Name)),
		"-device", "virtio-blk-pci,drive=upper",
		"-drive", "if=none,id=lower,format=raw,readonly=on,file=" + optionValue(lower),
		"-device", "virtio-blk-pci,drive=lower",
		"-device", "virtio-rng-pci",
		"-chardev", "socket,id=console,server=on,wait=off,path=" + inheritedDir + consoleSocket + ",logfile=" + inheritedDir + logFile,
		"-serial", "chardev:console",
		"-qmp", "unix:" + inheritedDir + monitorSocket + ",server=on,wait=off",
	}
	if kvm {
		args = append(args, "-accel", "kvm")
	}
	// QEMU takes the first that works: /dev/kvm may open and still be of no use.
	args = append(args, "-accel", "tcg")
	if v.Network == UserNetwork {
		return append(args, "-netdev", userNetwork(v.Ports), "-device", "virtio-net-pci,netdev=net,romfile="), nil
	}
	return append(args, "-nic", "none"), nil
}

// optionValue keeps text from adding options of its own.
func optionValue(text string) string { return strings.ReplaceAll(text, ",", ",,") }
