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
