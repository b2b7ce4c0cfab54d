package delta

import (
	"strings"
	"unicode/utf8"

	"github.com/sheaf/sheaf/internal/image"
)

// labelOSTreeCommit names the commit that an image was exported from.
const labelOSTreeCommit = "ostree.commit"

// isBootable reports whether an image is for hosts that keep it in ostree.
func isBootable(img *image.Image) bool {
	labels := img.Config.Config.Labels
	return labels["containers.bootc"] != "" || labels["ostree.bootable"] != "" || labels[labelOSTreeCommit] != ""
}

// reliability ranks the names of a file by how sure a base is to have them.
// Those of rank 0 cannot be used.
//
// Of a bootable image, a host is sure to have only /usr and /etc: bootc drops
// /run and /tmp when it imports a layer, and moves or drops the rest according
// to its version and settings.
func reliability(path string, bootable bool) int {
	switch {
	case path == "" || !utf8.ValidString(path) || strings.HasPrefix(path, ostreePrefix) || strings.HasPrefix(path, loosePrefix):
		return 0
	case strings.HasPrefix(path, "usr/etc/") && bootable: // where a host keeps etc/, which may replace it
		return 0
	case strings.HasPrefix(path, "usr/"): // read-only on an installed system
		return 2
	case bootable && !strings.HasPrefix(path, "etc/"):
		return 0
	}
	return 1
}
