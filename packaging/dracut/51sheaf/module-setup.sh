#!/bin/bash
# A dracut module that boots a sheaf host. dracut brings up the store's device,
# on LUKS, LVM or RAID, and mounts it; sheaf-init then mounts the root from it.

find_sheaf_init() {
	local dir
	for dir in /usr/libexec/sheaf /usr/local/libexec/sheaf /usr/bin /usr/local/bin; do
		[[ -x ${dracutsysrootdir-}$dir/sheaf-init ]] && echo "$dir/sheaf-init" && return
	done
	return 1
}

# 255 leaves the module out unless it is asked for, since bootc's does the same job.
check() {
	find_sheaf_init >/dev/null || return 1
	return 255
}

depends() {
	echo systemd
}

installkernel() {
	hostonly='' instmods -c erofs overlay loop || return
	hostonly='' instmods ext4 xfs btrfs sha512_generic sha256_generic
}

# shellcheck disable=SC2154 # dracut sets these
install() {
	local unit=sheaf-setup-root.service
	inst_simple "$(find_sheaf_init)" /usr/libexec/sheaf/sheaf-init
	inst_simple "$moddir/$unit" "$systemdsystemunitdir/$unit"
	$SYSTEMCTL -q --root "$initdir" add-requires initrd-root-fs.target "$unit"
}
