// Package crossview holds only tests: those of unified storage as a whole, on
// real filesystems and with the real podman, buildah and ostree.
package crossview
