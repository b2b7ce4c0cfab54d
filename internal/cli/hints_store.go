package cli

import (
	"errors"
	"io/fs"

	"github.com/sheaf/sheaf/internal/build"
	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/pool"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/settings"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/transfer"
	"github.com/sheaf/sheaf/internal/view"
	"github.com/sheaf/sheaf/internal/view/podman"
	"github.com/sheaf/sheaf/internal/vm"
)

func init() {
	const repair = "run `sheaf fsck --repair`"
	hint(pool.ErrDamaged, repair)
	hint(delta.ErrDamagedInStore, repair)
	hint(vm.ErrDamaged, repair)
	hint(settings.ErrNoStoreDir, "give --store")
	hint(engine.ErrOtherVerity, "choose another with --store")
	hintFor(func(err *store.OpenError) string {
		if errors.Is(err, fs.ErrPermission) {
			return "run as its owner, or choose another with --store"
		}
		return ""
	})
	hintFor(func(*store.ForeignError) string {
		return "run sheaf as that user, or give root a store of its own with --store"
	})
	hint(image.ErrIsStore, "add to it with `sheaf --store DIR pull`")
	hint(image.ErrNoPlatform, "choose with --platform")
	hint(engine.ErrWhoseLogin, "give the logins with --authfile")
	hint(transfer.ErrEstimate, "--skip-space-check overrides it")
	hint(transfer.ErrSignaturesUnread, "`sheaf pull --refresh-signatures` tries again")

	hint(delta.ErrNoOldImage, "give that image with --from")
	hint(resolve.ErrOldImageNotStored, "pull or load that first, or name it with --from")
	hint(delta.ErrOpaque, "--dense diffs their content, in a format that only sheaf applies")

	hint(engine.ErrNoPodmanView, "add it to --views")
	hint(view.ErrWouldCopy, "or accept the copies with `sheaf unify --allow-copy`")
	hint(podman.ErrNotRoot, "run as root, or for rootless podman as `podman unshare sheaf --store DIR ...`")

	hint(build.ErrNoBuilder, "install it, or choose another with --builder")
	hint(build.ErrNotBootable, "install one in the Containerfile, or leave out --vm")
	hint(vm.ErrNoKernel, "or give --kernel FILE")
	hint(vm.ErrNotRunning, "`sheaf vm start --attach` starts it")
	hint(vm.ErrNoTap, "give --tap DEVICE")
	hint(vm.ErrKVMFailed, "`sheaf vm start --emulate` does that")
}
