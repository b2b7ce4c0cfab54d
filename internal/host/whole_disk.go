package host

import (
	"context"
	"fmt"

	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/host/drive"
	"github.com/sheaf/sheaf/internal/view/composefs/cfsmount"
)

// InstallOnDrive is Install for a store that is the root filesystem of d. It
// installs a boot loader too, and returns which.
func (h *Host) InstallOnDrive(ctx context.Context, d *drive.Drive, t *Target, r Request) (drive.LoaderName, error) {
	files, err := h.Store.Tree(ctx, r.Image)
	if err != nil {
		return "", err
	}
	ukis, err := findSealed(files)
	if err != nil {
		return "", err
	}
	loader, err := d.ChooseLoader(files, len(ukis) > 0)
	if err != nil {
		return "", err
	}
	if loader.ReadsESP() {
		h.Boot = d.ESP
		t.addBootPartition(d.ESPIdentity)
	}
	if err := h.Install(ctx, t, r); err != nil {
		return "", err
	}
	m, err := h.readMenu()
	if err != nil {
		return "", err
	}
	if err := d.InstallLoader(ctx, loader, h.mountable(m.current().root.Composefs)); err != nil {
		return "", fmt.Errorf("install %s: %w", loader.Name, err)
	}
	return loader.Name, nil
}

func (h *Host) mountable(id fsverity.Digest) cfsmount.Image {
	return cfsmount.Image{Path: h.Store.Pool().ImagePath(id), Digest: id, Objects: h.Store.Pool().ObjectsDir()}
}
