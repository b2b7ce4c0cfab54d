package cli_test

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"github.com/rogpeppe/go-internal/testscript"

	"github.com/sheaf/sheaf/internal/testkit"
)

func init() {
	scriptCommands["mkimage"] = mkimage
	scriptCommands["noise"] = noise
	scriptCommands["damage"] = damage
	scriptCommands["exits"] = exits
	scriptCommands["capture"] = capture
}

// mkimage FILE NAME DIR... writes an amd64 OCI archive with a layer for each
// directory. NAME may be -. It sets $DIGEST and $ID. If it is set, $RELEASE is
// its version and the day of January 2026 on which it was created.
func mkimage(ts *testscript.TestScript, _ bool, args []string) {
	img := testkit.Image{Name: strings.TrimPrefix(args[1], "-"), Arch: "amd64"}
	if release := ts.Getenv("RELEASE"); release != "" {
		img.Config.Labels = map[string]string{v1.AnnotationVersion: release}
		img.Created = new(time.Date(2026, time.January, number(ts, release), 0, 0, 0, 0, time.UTC))
	}
	for _, dir := range args[2:] {
		root := os.DirFS(ts.MkAbs(dir))
		var entries []testkit.Entry
		ts.Check(fs.WalkDir(root, ".", func(path string, entry fs.DirEntry, err error) error {
			switch {
			case err != nil || path == ".":
			case entry.IsDir():
				entries = append(entries, testkit.Dir(path+"/"))
			case entry.Type() == fs.ModeSymlink:
				var target string
				target, err = fs.ReadLink(root, path)
				entries = append(entries, testkit.Symlink(path, target))
			default:
				entries = append(entries, testkit.File(path, ts.ReadFile(filepath.Join(dir, path))))
			}
			return err
		}))
		img.Layers = append(img.Layers, testkit.Tar(entries...))
	}
	built := img.Build()
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), testkit.Tar(testkit.LayoutEntries(built.Blobs, built.Descriptor)...), 0o644))
	ts.Setenv("DIGEST", string(built.Descriptor.Digest))
	ts.Setenv("ID", string(built.Manifest.Config.Digest))
}

// noise FILE SEED SIZE appends bytes that do not compress.
func noise(ts *testscript.TestScript, _ bool, args []string) {
	path := ts.MkAbs(args[0])
	ts.Check(os.MkdirAll(filepath.Dir(path), 0o755))
	data, _ := os.ReadFile(path)
	ts.Check(os.WriteFile(path, append(data, testkit.Noise(uint64(number(ts, args[1])), number(ts, args[2]))...), 0o644))
}

// damage PATH [OFFSET] flips a byte, by default the middle one, of a file or of
// the largest file below a directory.
func damage(ts *testscript.TestScript, _ bool, args []string) {
	var path string
	var data []byte
	ts.Check(filepath.WalkDir(ts.MkAbs(args[0]), func(p string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			if content := ts.ReadFile(p); len(content) > len(data) {
				path, data = p, []byte(content)
			}
		}
		return err
	}))
	at := len(data) / 2
	if len(args) > 1 {
		at = number(ts, args[1])
	}
	data[at] ^= 0xff
	ts.Check(os.WriteFile(path, data, 0o644))
}

// exits CODE PROGRAM ARG... runs a program that must end with that status.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	code := 0
	if err := ts.Exec(args[1], args[2:]...); err != nil {
		exit, ok := errors.AsType[*exec.ExitError](err)
		if !ok {
			ts.Fatalf("%v", err)
		}
		code = exit.ExitCode()
	}
	if code != number(ts, args[0]) {
		ts.Fatalf("exit status %d, want %s", code, args[0])
	}
}

// capture VARIABLE PATTERN sets a variable to the pattern's group in the last output.
func capture(ts *testscript.TestScript, _ bool, args []string) {
	match := regexp.MustCompile("(?m)" + args[1]).FindStringSubmatch(ts.ReadFile("stdout"))
	if match == nil {
		ts.Fatalf("no match for %#q in stdout", args[1])
	}
	ts.Setenv(args[0], match[1])
}

func number(ts *testscript.TestScript, text string) int {
	n, err := strconv.Atoi(text)
	ts.Check(err)
	return n
}
