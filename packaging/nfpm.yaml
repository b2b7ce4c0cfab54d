name: sheaf
version: ${VERSION}
arch: ${ARCH}
platform: linux
section: admin
maintainer: The sheaf maintainers
homepage: https://github.com/sheaf/sheaf
license: Apache-2.0
description: |-
  Store bootable OCI images once, and update them with small deltas
  sheaf keeps each file of an image once, shows that copy to podman,
  composefs, ostree and virtual machines, and ships updates as deltas.
overrides:
  deb:
    recommends: [ca-certificates]
    suggests: [podman, qemu-system, e2fsprogs, erofs-utils, fdisk, dosfstools, mtools]
contents:
  - {src: dist/root/usr/bin/sheaf, dst: /usr/bin/sheaf}
  - {src: dist/root/usr/libexec/sheaf, dst: /usr/libexec/sheaf, type: tree}
  - {src: dist/root/usr/share/doc/sheaf, dst: /usr/share/doc/sheaf, type: tree}
  - {src: dist/root/usr/share/man/man1/*, dst: /usr/share/man/man1/}
  - {src: dist/root/usr/lib/systemd/system/*, dst: /usr/lib/systemd/system/}
  - {src: dist/root/usr/lib/dracut/modules.d/51sheaf, dst: /usr/lib/dracut/modules.d/51sheaf, type: tree}
  - {src: dist/root/usr/share/bash-completion/completions/sheaf, dst: /usr/share/bash-completion/completions/sheaf}
  - {src: dist/root/usr/share/fish/vendor_completions.d/sheaf.fish, dst: /usr/share/fish/vendor_completions.d/sheaf.fish}
  - {src: dist/root/usr/share/zsh/site-functions/_sheaf, dst: /usr/share/zsh/vendor-completions/_sheaf, packager: deb}
  - {src: dist/root/usr/share/zsh/site-functions/_sheaf, dst: /usr/share/zsh/site-functions/_sheaf, packager: rpm}
