version: "2"

run:
  build-tags: [e2e, exclude_graphdriver_btrfs]

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - misspell
    - nolintlint
    - revive
    - unconvert
    - wastedassign
  exclusions:
    rules:
      # Deferred closes are of things that were only read, or that have failed already.
      - linters: [errcheck]
        source: "^\\s*defer .*\\.Close\\(\\)"
  settings:
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    misspell:
      ignore-rules: [hardlinked, rela]
    # Imports point down the list in docs/architecture.md. Each rule denies the packages above its own.
    depguard:
      rules:
        engine:
          list-mode: lax
          files: ["${base-path}/internal/engine/**", "!$test"]
          deny:
            - pkg: github.com/sheaf/sheaf/internal/cli
        host:
          list-mode: lax
          files: ["${base-path}/internal/host/**", "${base-path}/internal/vm/**", "${base-path}/internal/build/**", "!$test"]
          deny:
            - pkg: github.com/sheaf/sheaf/internal/cli
            - pkg: github.com/sheaf/sheaf/internal/engine
        initramfs:
          list-mode: lax
          files: ["${base-path}/internal/initramfs/**", "${base-path}/internal/guest/**", "!$test"]
          deny:
            - pkg: github.com/sheaf/sheaf/internal/cli
            - pkg: github.com/sheaf/sheaf/internal/engine
            - pkg: github.com/sheaf/sheaf/internal/host
            - pkg: github.com/sheaf/sheaf/internal/vm
            - pkg: github.com/sheaf/sheaf/internal/build
        view:
          list-mode: lax
          files: ["${base-path}/internal/view/**", "!$test"]
          deny:
            - pkg: github.com/sheaf/sheaf/internal/cli
            - pkg: github.com/sheaf/sheaf/internal/engine
            - pkg: github.com/sheaf/sheaf/internal/host
            - pkg: github.com/sheaf/sheaf/internal/vm
            - pkg: github.com/sheaf/sheaf/internal/build
            - pkg: github.com/sheaf/sheaf/internal/initramfs
            - pkg: github.com/sheaf/sheaf/internal/guest
        transfer:
          list-mode: lax
          files: ["${base-path}/internal/transfer/**", "!$test"]
          deny:
            - pkg: github.com/sheaf/sheaf/internal/cli
            - pkg: github.com/sheaf/sheaf/internal/engine
            - pkg: github.com/sheaf/sheaf/internal/host
            - pkg: github.com/sheaf/sheaf/internal/vm
            - pkg: github.com/sheaf/sheaf/internal/build
            - pkg: github.com/sheaf/sheaf/internal/initramfs
            - pkg: github.com/sheaf/sheaf/internal/guest
            - pkg: github.com/sheaf/sheaf/internal/view
        delta:
          list-mode: lax
          files: ["${base-path}/internal/delta/**", "!$test"]
          deny:
            - pkg: github.com/sheaf/sheaf/internal/cli
            - pkg: github.com/sheaf/sheaf/internal/engine
            - pkg: github.com/sheaf/sheaf/internal/host
            - pkg: github.com/sheaf/sheaf/internal/vm
            - pkg: github.com/sheaf/sheaf/internal/build
            - pkg: github.com/sheaf/sheaf/internal/initramfs
            - pkg: github.com/sheaf/sheaf/internal/guest
            - pkg: github.com/sheaf/sheaf/internal/view
            - pkg: github.com/sheaf/sheaf/internal/transfer
        ostree:
          list-mode: lax
          files: ["${base-path}/internal/ostree/**", "!$test"]
          allow: [github.com/sheaf/sheaf/internal/delta/match, github.com/sheaf/sheaf/internal/delta/similar]
          deny:
            - pkg: github.com/sheaf/sheaf/internal/cli
            - pkg: github.com/sheaf/sheaf/internal/engine
            - pkg: github.com/sheaf/sheaf/internal/host
            - pkg: github.com/sheaf/sheaf/internal/vm
            - pkg: github.com/sheaf/sheaf/internal/build
            - pkg: github.com/sheaf/sheaf/internal/initramfs
            - pkg: github.com/sheaf/sheaf/internal/guest
            - pkg: github.com/sheaf/sheaf/internal/view
            - pkg: github.com/sheaf/sheaf/internal/transfer
            - pkg: github.com/sheaf/sheaf/internal/delta
        store:
          list-mode: lax
          files: ["${base-path}/internal/store/**", "!$test"]
          deny:
            - pkg: github.com/sheaf/sheaf/internal/cli
            - pkg: github.com/sheaf/sheaf/internal/engine
            - pkg: github.com/sheaf/sheaf/internal/host
            - pkg: github.com/sheaf/sheaf/internal/vm
            - pkg: github.com/sheaf/sheaf/internal/build
            - pkg: github.com/sheaf/sheaf/internal/initramfs
            - pkg: github.com/sheaf/sheaf/internal/guest
            - pkg: github.com/sheaf/sheaf/internal/view
            - pkg: github.com/sheaf/sheaf/internal/transfer
            - pkg: github.com/sheaf/sheaf/internal/delta
            - pkg: github.com/sheaf/sheaf/internal/ostree
        pool:
          list-mode: lax
          files: ["${base-path}/internal/pool/**", "!$test"]
          deny:
            - pkg: github.com/sheaf/sheaf/internal/cli
            - pkg: github.com/sheaf/sheaf/internal/engine
            - pkg: github.com/sheaf/sheaf/internal/host
            - pkg: github.com/sheaf/sheaf/internal/vm
            - pkg: github.com/sheaf/sheaf/internal/build
            - pkg: github.com/sheaf/sheaf/internal/initramfs
            - pkg: github.com/sheaf/sheaf/internal/guest
            - pkg: github.com/sheaf/sheaf/internal/view
            - pkg: github.com/sheaf/sheaf/internal/transfer
            - pkg: github.com/sheaf/sheaf/internal/delta
            - pkg: github.com/sheaf/sheaf/internal/ostree
            - pkg: github.com/sheaf/sheaf/internal/store
        image:
          list-mode: lax
          files: ["${base-path}/internal/image/**", "!$test"]
          deny:
            - pkg: github.com/sheaf/sheaf/internal/cli
            - pkg: github.com/sheaf/sheaf/internal/engine
            - pkg: github.com/sheaf/sheaf/internal/host
            - pkg: github.com/sheaf/sheaf/internal/vm
            - pkg: github.com/sheaf/sheaf/internal/build
            - pkg: github.com/sheaf/sheaf/internal/initramfs
            - pkg: github.com/sheaf/sheaf/internal/guest
            - pkg: github.com/sheaf/sheaf/internal/view
            - pkg: github.com/sheaf/sheaf/internal/transfer
            - pkg: github.com/sheaf/sheaf/internal/delta
            - pkg: github.com/sheaf/sheaf/internal/ostree
            - pkg: github.com/sheaf/sheaf/internal/store
            - pkg: github.com/sheaf/sheaf/internal/pool
        tree:
          list-mode: lax
          files: ["${base-path}/internal/tree/**", "!$test"]
          deny:
            - pkg: github.com/sheaf/sheaf/internal/cli
            - pkg: github.com/sheaf/sheaf/internal/engine
            - pkg: github.com/sheaf/sheaf/internal/host
            - pkg: github.com/sheaf/sheaf/internal/vm
            - pkg: github.com/sheaf/sheaf/internal/build
            - pkg: github.com/sheaf/sheaf/internal/initramfs
            - pkg: github.com/sheaf/sheaf/internal/guest
            - pkg: github.com/sheaf/sheaf/internal/view
            - pkg: github.com/sheaf/sheaf/internal/transfer
            - pkg: github.com/sheaf/sheaf/internal/delta
            - pkg: github.com/sheaf/sheaf/internal/ostree
            - pkg: github.com/sheaf/sheaf/internal/store
            - pkg: github.com/sheaf/sheaf/internal/pool
            - pkg: github.com/sheaf/sheaf/internal/image
        settings:
          list-mode: lax
          files: ["${base-path}/internal/settings/**", "!$test"]
          deny:
            - pkg: github.com/sheaf/sheaf/internal/cli
            - pkg: github.com/sheaf/sheaf/internal/engine
            - pkg: github.com/sheaf/sheaf/internal/host
            - pkg: github.com/sheaf/sheaf/internal/vm
            - pkg: github.com/sheaf/sheaf/internal/build
            - pkg: github.com/sheaf/sheaf/internal/initramfs
            - pkg: github.com/sheaf/sheaf/internal/guest
            - pkg: github.com/sheaf/sheaf/internal/view
            - pkg: github.com/sheaf/sheaf/internal/transfer
            - pkg: github.com/sheaf/sheaf/internal/delta
            - pkg: github.com/sheaf/sheaf/internal/ostree
            - pkg: github.com/sheaf/sheaf/internal/store
            - pkg: github.com/sheaf/sheaf/internal/pool
            - pkg: github.com/sheaf/sheaf/internal/image
            - pkg: github.com/sheaf/sheaf/internal/tree
        format:
          list-mode: lax
          files: ["${base-path}/internal/format/**", "!$test"]
          deny:
            - pkg: github.com/sheaf/sheaf/internal/cli
            - pkg: github.com/sheaf/sheaf/internal/engine
            - pkg: github.com/sheaf/sheaf/internal/host
            - pkg: github.com/sheaf/sheaf/internal/vm
            - pkg: github.com/sheaf/sheaf/internal/build
            - pkg: github.com/sheaf/sheaf/internal/initramfs
            - pkg: github.com/sheaf/sheaf/internal/guest
            - pkg: github.com/sheaf/sheaf/internal/view
            - pkg: github.com/sheaf/sheaf/internal/transfer
            - pkg: github.com/sheaf/sheaf/internal/delta
            - pkg: github.com/sheaf/sheaf/internal/ostree
            - pkg: github.com/sheaf/sheaf/internal/store
            - pkg: github.com/sheaf/sheaf/internal/pool
            - pkg: github.com/sheaf/sheaf/internal/image
            - pkg: github.com/sheaf/sheaf/internal/tree
            - pkg: github.com/sheaf/sheaf/internal/settings
        base:
          list-mode: lax
          files: ["${base-path}/internal/disk/**", "${base-path}/internal/progress/**", "${base-path}/internal/memory/**", "!$test"]
          deny:
            - pkg: github.com/sheaf/sheaf/internal/cli
            - pkg: github.com/sheaf/sheaf/internal/engine
            - pkg: github.com/sheaf/sheaf/internal/host
            - pkg: github.com/sheaf/sheaf/internal/vm
            - pkg: github.com/sheaf/sheaf/internal/build
            - pkg: github.com/sheaf/sheaf/internal/initramfs
            - pkg: github.com/sheaf/sheaf/internal/guest
            - pkg: github.com/sheaf/sheaf/internal/view
            - pkg: github.com/sheaf/sheaf/internal/transfer
            - pkg: github.com/sheaf/sheaf/internal/delta
            - pkg: github.com/sheaf/sheaf/internal/ostree
            - pkg: github.com/sheaf/sheaf/internal/store
            - pkg: github.com/sheaf/sheaf/internal/pool
            - pkg: github.com/sheaf/sheaf/internal/image
            - pkg: github.com/sheaf/sheaf/internal/tree
            - pkg: github.com/sheaf/sheaf/internal/settings
            - pkg: github.com/sheaf/sheaf/internal/format
