package ostree

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/ostree/bootc"
	"github.com/sheaf/sheaf/internal/ostree/commit"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/view"
)

// keyRules marks a commit as this view's. Its value is the version of the rules
// that turn an image into a commit.
const keyRules = "sheaf.view"

// The rules. A commit names the lowest version that gives its tree, so an image
// that the second does not affect keeps its checksum.
const (
	// firstRules move /etc, empty /sysroot and place the kernel.
	firstRules = "1"
	// secondRules also give SELinux labels, and keep what /etc links to in /usr/etc.
	secondRules = "2"
)

func isOurs(c object.Commit) bool { return c.Metadata.Text(keyRules) != "" }

func unfit(err error) error {
	if errors.Is(err, repo.ErrUnstorable) {
		return fmt.Errorf("%w: %w", view.ErrUnfit, err)
	}
	return err
}

func arrange(img *view.Image) (*bootc.Arranged, error) {
	merged, err := img.Tree()
	if err != nil {
		return nil, err
	}
	entries, err := img.Entries()
	if err != nil {
		return nil, err
	}
	return bootc.Arrange(img.Image, merged, entries)
}

// arrangeAsFirst is arrange by firstRules, whatever the image. It has no layers.
func arrangeAsFirst(img *view.Image) (*bootc.Arranged, error) {
	merged, err := img.Tree()
	if err != nil {
		return nil, err
	}
	d, err := bootc.DeployableV1(merged)
	return &bootc.Arranged{Deployment: d}, err
}

// writeImage gives sink the objects of an image's commit. They depend on the image alone.
func writeImage(ctx context.Context, sink commit.Sink, img *view.Image, a *bootc.Arranged) (sum object.Checksum, err error) {
	rules := firstRules
	if a.Labelled || a.KeptUsrEtc {
		rules = secondRules
	}
	c := object.Commit{Metadata: bootc.Metadata(img.Image).With(keyRules, gvariant.String(rules)), Time: time.Unix(0, 0)}
	if created := img.Config.Created; created != nil && created.After(c.Time) {
		c.Time = *created
	}
	if a.Kernel != "" {
		c.Metadata = commit.Bootable(c.Metadata, a.Kernel)
	}
	if a.Base != nil {
		c.Parent = object.Sum(a.Base.Raw)
	}
	if len(a.Lost) > 0 {
		progress.Warnf(ctx, "%s: ostree has one directory for /etc and /usr/etc; left out %.1000s", img, progress.Printable(strings.Join(a.Lost, ", ")))
	}
	if c.Root, err = commit.BuildTree(ctx, sink, commit.Modifier{}, commit.FromImage(img.String(), a.Tree)); err != nil {
		return sum, err
	}
	return writeCommit(sink, c)
}

// writeLayer gives sink the objects of the commit for layer i.
func writeLayer(ctx context.Context, sink commit.Sink, a *bootc.Arranged, i int) (sum object.Checksum, err error) {
	// The image's commit has had the warnings.
	root, err := commit.BuildTree(progress.With(ctx, nil), sink, commit.Modifier{}, commit.FromImage("", a.Layers[i]))
	switch {
	case err != nil:
		return sum, err
	case i > 0 || a.Base == nil:
		return writeCommit(sink, object.Commit{Root: root, Time: time.Unix(0, 0), Metadata: object.Metadata{{Key: keyRules, Value: gvariant.String(secondRules)}}})
	case root != a.Base.Root:
		return sum, fmt.Errorf("%w: the files in its ostree layers are not those of their commit %s", repo.ErrUnstorable, object.Sum(a.Base.Raw))
	}
	return sink.WriteMetadata(object.TypeCommit, a.Base.Raw)
}

func writeCommit(sink commit.Sink, c object.Commit) (object.Checksum, error) {
	data, err := c.Encode()
	if err != nil {
		return object.Checksum{}, err
	}
	return sink.WriteMetadata(object.TypeCommit, data)
}
