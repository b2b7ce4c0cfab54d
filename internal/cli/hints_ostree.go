package cli

import (
	"github.com/sheaf/sheaf/internal/ostree/commit"
	"github.com/sheaf/sheaf/internal/ostree/gpg"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/ostree/staticdelta"
)

func init() {
	hint(repo.ErrNoSystemRepo, "name one with --repo or $OSTREE_REPO")
	hint(repo.ErrRefExists, "use --force to move it")
	hint(repo.ErrRemoteExists, "use --force to replace it")
	hint(commit.ErrNoRoot, "for a tar, use --tar-autocreate-parents")
	hint(commit.ErrNoParent, "use --tar-autocreate-parents")
	hint(commit.ErrSpecialFile, "leave it out with --skip-list")
	hint(gpg.ErrNoGPG, "install it, or give an exported key with --gpg-sign-file")
	hint(staticdelta.ErrNoStart, "choose the start with --from or --empty")
	hint(staticdelta.ErrFallbacks, "generate it with --min-fallback-size=0")
	hint(staticdelta.ErrTooLargeInline, "do without --inline")
}
