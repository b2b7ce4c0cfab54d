package bootctest

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/format/gvariant"
)

const (
	imageRefs = "ostree/container/image"
	blobRefs  = "ostree/container/blob"

	keyManifestDigest = "ostree.manifest-digest"
	keyManifest       = "ostree.manifest"
	keyConfig         = "ostree.container.image-config"
)

var commitType = gvariant.MustType("(a{sv}aya(say)sstayay)")

// ImageRef is the ref of an image that is named with its transport.
func ImageRef(image string) string { return imageRefs + "/" + escapeRef(image) }

// BlobRef is the ref of a layer with a compressed digest.
func BlobRef(layer digest.Digest) string { return blobRefs + "/" + escapeRef(layer.String()) }

// escapeRef keeps letters, digits, hyphens, and slashes that follow a letter or digit and do not end the text.
func escapeRef(text string) string {
	alphanumeric := func(c rune) bool { return c <= unicode.MaxASCII && (unicode.IsLetter(c) || unicode.IsDigit(c)) }
	var ref strings.Builder
	var previous rune
	for i, c := range text {
		switch {
		case alphanumeric(c) || c == '-' || c == '/' && alphanumeric(previous) && i+1 < len(text):
			ref.WriteRune(c)
		case c == '_':
			ref.WriteString("__")
		default:
			fmt.Fprintf(&ref, "_%02X_", c)
		}
		previous = c
	}
	return ref.String()
}

// repository is the directory of a bare ostree repository.
type repository string

func (r repository) path(name string) string { return filepath.Join(string(r), name) }

func (r repository) ostree(ctx context.Context, input []byte, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, "ostree", append([]string{"--repo=" + string(r)}, args...)...)
	cmd.Stdin, cmd.Stderr = bytes.NewReader(input), &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("ostree %s: %w: %s", args[0], err, &stderr)
	}
	return strings.TrimSpace(string(out)), nil
}

func (r repository) create(ctx context.Context) error {
	if _, err := os.Stat(r.path("config")); err == nil {
		return nil
	}
	_, err := r.ostree(ctx, nil, "init", "--mode=bare")
	return err
}

func (r repository) refs(ctx context.Context, prefix string) ([]string, error) {
	list, err := r.ostree(ctx, nil, "refs", "--list", prefix)
	return strings.Fields(list), err
}

// resolve returns the commit of a ref, or "" if there is no such ref.
func (r repository) resolve(ref string) string {
	commit, _ := os.ReadFile(r.path("refs/heads/" + ref))
	return strings.TrimSpace(string(commit))
}

func (r repository) setRef(ref, commit string) error {
	return r.write("refs/heads/"+ref, []byte(commit+"\n"))
}

func (r repository) write(name string, data []byte) error {
	if err := os.MkdirAll(filepath.Dir(r.path(name)), 0o755); err != nil {
		return err
	}
	return os.WriteFile(r.path(name), data, 0o644)
}

// images reads every image ref, as bootc does before each import. One that it
// cannot read, or whose first layer has no blob ref, is an error.
func (r repository) images(ctx context.Context) (map[string]imageRecord, error) {
	refs, err := r.refs(ctx, imageRefs)
	if err != nil {
		return nil, err
	}
	images := map[string]imageRecord{}
	for _, ref := range refs {
		img, err := r.image(r.resolve(ref))
		if err != nil {
			return nil, fmt.Errorf("%s: %w", ref, err)
		}
		if base := BlobRef(img.manifest.Layers[0].Digest); r.resolve(base) == "" {
			return nil, fmt.Errorf("%s: missing base image ref %s", ref, base)
		}
		images[ref] = img
	}
	return images, nil
}

func (r repository) image(commit string) (imageRecord, error) {
	sum, err := parseChecksum(commit)
	if err != nil {
		return imageRecord{}, err
	}
	data, err := os.ReadFile(r.path(sum.path("commit")))
	if err != nil {
		return imageRecord{}, err
	}
	value, err := gvariant.Decode(commitType, data)
	if err != nil {
		return imageRecord{}, err
	}
	texts := map[string]string{}
	for entry := range value.Fields()[0].Elements() {
		if text := entry.Fields()[1].Unbox(); text.Is("s") {
			texts[entry.Fields()[0].Str()] = text.Str()
		}
	}
	return parseImage(digest.Digest(texts[keyManifestDigest]), []byte(texts[keyManifest]), []byte(texts[keyConfig]))
}

// findDiffID returns the commit of a stored layer with a diff_id, or "".
func (r repository) findDiffID(images map[string]imageRecord, diffID digest.Digest) string {
	for _, img := range images {
		if i := slices.Index(img.config.RootFS.DiffIDs, diffID); i >= 0 {
			if commit := r.resolve(BlobRef(img.manifest.Layers[i].Digest)); commit != "" {
				return commit
			}
		}
	}
	return ""
}
