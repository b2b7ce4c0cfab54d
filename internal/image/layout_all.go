package image

import (
	"context"
	"errors"
	"strconv"
	"strings"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"
)

// Named returns the entries of the index that a name stands for: "@N" for the
// Nth counting from 0, "@DIGEST", or a name. With "" it returns all.
func (l *Layout) Named(name string) ([]v1.Descriptor, error) {
	if entry, ok := l.Numbered(name); ok {
		return []v1.Descriptor{entry}, nil
	}
	return filterByName(l.Index.Manifests, name)
}

// Numbered returns the entry of the index that a name such as "@0" stands for.
func (l *Layout) Numbered(name string) (v1.Descriptor, bool) {
	number, marked := strings.CutPrefix(name, "@")
	n, err := strconv.Atoi(number)
	if !marked || err != nil || n < 0 || n >= len(l.Index.Manifests) {
		return v1.Descriptor{}, false
	}
	return l.Index.Manifests[n], true
}

// OpenAll is Open, but where Open would ask for a choice among several images, it
// returns each of them. They share one file: use none after closing any.
func OpenAll(ctx context.Context, ref Ref, platform Platform, scratch Scratch) ([]*Image, error) {
	l, err := OpenLayout(ctx, ref.Location, scratch)
	if err != nil {
		return nil, err
	}
	images, err := l.allImages(ctx, ref, platform)
	if err != nil {
		return nil, errors.Join(err, l.Close())
	}
	images[0].OnClose(l)
	return images, nil
}

func (l *Layout) allImages(ctx context.Context, ref Ref, platform Platform) (images []*Image, err error) {
	only, err := l.image(ctx, ref, platform)
	several, ok := errors.AsType[severalError](err)
	if !ok || ref.Name != "" {
		return []*Image{only}, err
	}
	for _, c := range several {
		ref.Name = "@" + c.top.Digest.String()
		img, err := l.image(ctx, ref, platform)
		if err != nil {
			return nil, err
		}
		images = append(images, img)
	}
	return images, nil
}
