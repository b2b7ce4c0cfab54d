// Package example makes the images that the public packages' examples work on.
package example

import (
	"errors"
	"os"

	"github.com/sheaf/sheaf/internal/testkit"
)

// Releases writes two releases of a small image into a new directory, as the OCI
// archives old.tar and new.tar, and changes into it. They differ in one byte of
// usr/bin/app, and root/ has the old one's files. The result undoes all that.
func Releases() (undo func()) {
	before, err := os.Getwd()
	Check(err)
	dir, err := os.MkdirTemp("", "sheaf-example-")
	Check(err)
	Check(os.Chdir(dir))
	app := testkit.Noise(1, 300_000)
	Check(errors.Join(os.MkdirAll("root/usr/bin", 0o755), os.WriteFile("root/usr/bin/app", app, 0o755)))
	for _, name := range []string{"old", "new"} {
		built := testkit.Image{Layers: [][]byte{
			testkit.Tar(testkit.File("etc/motd", testkit.Prose(2, 50_000))), testkit.Tar(testkit.File("usr/bin/app", app)),
		}}.Build()
		Check(os.WriteFile(name+".tar", testkit.Tar(testkit.LayoutEntries(built.Blobs, built.Descriptor)...), 0o644))
		app[1000]++
	}
	Check(os.WriteFile("policy.json", []byte(`{"default":[{"type":"insecureAcceptAnything"}]}`), 0o644))
	return func() { Check(errors.Join(os.Chdir(before), os.RemoveAll(dir))) }
}

// Check ends an example that has failed.
func Check(err error) {
	if err != nil {
		panic(err)
	}
}

// Must returns a result, or ends an example that has failed.
func Must[T any](result T, err error) T {
	Check(err)
	return result
}
