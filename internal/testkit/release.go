package testkit

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// FirstReleaseCommit is the commit of sheaf's first release.
const FirstReleaseCommit = "cdb4b46"

// FirstRelease returns that release's program: $SHEAF_FIRST_RELEASE, or else one
// that it builds in dir from the history of the current Git repository.
func FirstRelease(dir string) (string, error) {
	if program := os.Getenv("SHEAF_FIRST_RELEASE"); program != "" {
		return filepath.Abs(program)
	}
	const script = `git -C "$(git rev-parse --show-toplevel)" archive -o "$1/source.tar" "$2" && cd "$1" && tar -xf source.tar &&
		CGO_ENABLED=0 go build -buildvcs=false -ldflags='-s -w' -o sheaf ./cmd/sheaf`
	if out, err := exec.Command("sh", "-c", script, "sh", dir, FirstReleaseCommit).CombinedOutput(); err != nil {
		return "", fmt.Errorf("build the first release, which $SHEAF_FIRST_RELEASE could name instead: %w\n%s", err, out)
	}
	return filepath.Join(dir, "sheaf"), nil
}
