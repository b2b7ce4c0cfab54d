// Package systemd owns sheaf's systemd units. A package installs the files of
// this directory; sheaf carries them too, for hosts whose image has none.
package systemd

import _ "embed" // for the units

// FinalizeName is the unit that activates a staged deployment at shutdown.
const FinalizeName = "sheaf-finalize.service"

// Finalize is the text of that unit.
//
//go:embed sheaf-finalize.service
var Finalize string

// CheckBootName is the unit that confirms a deployment's boot, or falls back.
const CheckBootName = "sheaf-check-boot.service"

// CheckBoot is the text of that unit. It ends in its [Service] section.
//
//go:embed sheaf-check-boot.service
var CheckBoot string

// Program is where the units expect sheaf.
const Program = "/usr/bin/sheaf"
