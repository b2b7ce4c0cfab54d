package build

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/tree"
	"github.com/sheaf/sheaf/internal/tree/label"
	diskview "github.com/sheaf/sheaf/internal/view/disk"
)

// Compression is that of a shipped EROFS root.
type Compression string

// The compressions.
const (
	Uncompressed Compression = "none"
	LZ4          Compression = "lz4"
)

const mkfs = "mkfs.erofs"

// Available fails if this machine cannot compress so, which is better known
// before a long build than after.
func (c Compression) Available(ctx context.Context) error {
	if c == Uncompressed {
		return nil
	}
	if _, err := exec.LookPath(mkfs); err != nil {
		return fmt.Errorf("--compress %s takes %s; install erofs-utils", c, mkfs)
	}
	if os.Geteuid() != 0 && !readsTar(ctx) {
		return fmt.Errorf("--compress %s takes erofs-utils 1.7 or later, or else root", c)
	}
	return nil
}

func readsTar(ctx context.Context) bool {
	help, _ := command(ctx, mkfs, "--help").CombinedOutput() // some versions exit with 1
	return bytes.Contains(help, []byte("--tar"))
}

// makeRoot returns the tree as an EROFS file in work, labelled if it has an SELinux policy.
func makeRoot(ctx context.Context, t *tree.Tree, c Compression, work string, scratch image.Scratch) (*os.File, error) {
	root := filepath.Join(work, "root.erofs")
	labelled, err := label.Copy(t)
	if err == nil {
		t = labelled
	} else if !errors.Is(err, label.ErrNoPolicy) {
		return nil, err
	}
	switch {
	case c == Uncompressed:
		err = writePlain(ctx, t, root, scratch)
	case readsTar(ctx):
		err = compressTar(ctx, t, root)
	default:
		err = compressMount(ctx, t, root, scratch)
	}
	if err != nil {
		return nil, err
	}
	return disk.Open(root)
}

// reproducible returns the arguments and environment with which mkfs.erofs gives
// equal bytes for equal trees. It clamps times to the epoch given, so that is
// put after the tree's newest; -T would replace them all.
func reproducible(t *tree.Tree) (args, env []string) {
	var newest int64
	for _, n := range t.Walk() {
		newest = max(newest, n.Mtime.Unix())
	}
	return []string{"--quiet", "-zlz4", "-U00000000-0000-0000-0000-000000000000"},
		append(os.Environ(), fmt.Sprintf("SOURCE_DATE_EPOCH=%d", newest+1))
}

func compressTar(ctx context.Context, t *tree.Tree, root string) error {
	archive, err := disk.Create(root+".tar", 0o600)
	if err != nil {
		return err
	}
	if err := errors.Join(t.WriteTar(ctx, archive), archive.Close()); err != nil {
		return err
	}
	args, env := reproducible(t)
	cmd := command(ctx, mkfs, append(args, "-b4096", "--tar=f", root, archive.Name())...)
	cmd.Env = env
	return errors.Join(run(ctx, cmd, nil), disk.Remove(archive.Name()))
}

// compressMount serves a mkfs.erofs that reads only directories, by mounting the
// uncompressed root. The mount is in a namespace that ends with that process.
func compressMount(ctx context.Context, t *tree.Tree, root string, scratch image.Scratch) error {
	plain, dir := root+".plain", root+".dir"
	if err := errors.Join(writePlain(ctx, t, plain, scratch), disk.Mkdir(dir, 0o700)); err != nil {
		return err
	}
	const script = `mount -t erofs -o loop,ro,nosuid,nodev,noexec "$1" "$2" && shift 2 && exec "$@"`
	args, env := reproducible(t)
	cmd := command(ctx, "sh", slices.Concat([]string{"-c", script, "sh", plain, dir, mkfs}, args, []string{root, dir})...)
	cmd.Env, cmd.SysProcAttr = env, &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	if err := run(ctx, cmd, nil); err != nil {
		return fmt.Errorf("run %s on a mount, as versions before 1.7 need: %w", mkfs, err)
	}
	return disk.Remove(plain)
}

func writePlain(ctx context.Context, t *tree.Tree, path string, scratch image.Scratch) error {
	f, err := disk.Create(path, 0o600)
	if err != nil {
		return err
	}
	return errors.Join(diskview.Write(ctx, f, t, diskview.Options{Lower: true, Verify: true, Guard: scratch.Guard()}), f.Close())
}
