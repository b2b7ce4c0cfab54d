package pool

import (
	"path/filepath"

	"github.com/sheaf/sheaf/internal/disk"
)

// RequireVerity enables fs-verity on meta.json. That is how composefs-rs, and so
// bootc's initramfs, is told to refuse an image of the pool that lacks it.
func (p *Pool) RequireVerity() error {
	return disk.EnableVerity(filepath.Join(p.dir, metaFile), uint32(p.algorithm))
}
