// Package storepath names the parts of a store, relative to its directory. The
// package that owns a part decides what lies below it. docs/store.md describes them.
package storepath

// The store's own parts.
const (
	Version  = "sheaf.json"
	Settings = "sheaf.toml"
	Blobs    = "blobs"
	Parses   = "parses"
	Pool     = "composefs"
	// Work holds nothing that an image needs.
	Work = ".sheaf"
)

// The views.
const (
	Podman = "containers"
	OSTree = "ostree"
	Disks  = "disks"
)

// The parts of VMs.
const (
	Instances = "instances"
	Uppers    = "uppers"
	Snapshots = "snapshots"
)

// The parts of a host.
const (
	State = "state"
	Boot  = "boot"
)
