package bootctest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"testing"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/testkit"
)

// Host imitates the ostree backend of a machine that runs bootc. It needs root,
// ostree, skopeo, and a filesystem that takes security.* attributes.
type Host struct {
	Repo string // a bare repository; Pull makes it if it is missing

	// The files that configure skopeo. If empty, no registries are configured, any
	// image is accepted, and no credentials are sent.
	RegistriesConf string
	RegistriesDir  string // registries.d, which says where signatures are
	Policy         string // Debian 12's skopeo 1.9 ignores it: its proxy checks no signatures
	AuthFile       string

	// PlainHTTP lets skopeo reach any registry without TLS. Otherwise only RegistriesConf can.
	PlainHTTP bool
	// ReuseByDiffID skips a layer that an image has under another digest, as bootc does since 1.15.
	ReuseByDiffID bool
	// Skopeo is the command that runs skopeo, if not the one on PATH. Env is added to its environment.
	Skopeo, Env []string
}

// NewHost returns a host with an empty repository, or skips the test if it cannot run here.
func NewHost(t testing.TB) *Host {
	t.Helper()
	testkit.NeedRoot(t)
	testkit.Need(t, "ostree", "skopeo")
	h := &Host{Repo: t.TempDir()}
	testkit.Check(t, repository(h.Repo).create(t.Context()))
	return h
}

// Pulled is the outcome of a pull.
type Pulled struct {
	ManifestDigest digest.Digest // the registry's, even if skopeo converted the manifest
	Ref, Commit    string        // of the merged image
	Fetched        []v1.Descriptor
}

// Pull imports an image, named with its transport ("docker://...", "oci-archive:..."),
// as `bootc upgrade` does before it deploys. It fetches only layers that have no blob ref.
func (h *Host) Pull(ctx context.Context, image string) (Pulled, error) {
	repo := repository(h.Repo)
	if err := repo.create(ctx); err != nil {
		return Pulled{}, err
	}
	stored, err := repo.images(ctx)
	if err != nil {
		return Pulled{}, err
	}
	p, err := startProxy(ctx, h.proxyCommand(), h.Env)
	if err != nil {
		return Pulled{}, err
	}
	pulled, err := h.pull(ctx, p, image, stored)
	return pulled, errors.Join(err, p.close())
}

func (h *Host) proxyCommand() []string {
	command := slices.Clone(h.Skopeo)
	if command == nil {
		command = []string{"skopeo"}
	}
	option := func(flag, value, otherwise string) {
		if value != "" {
			command = append(command, flag+"="+value)
		} else if otherwise != "" {
			command = append(command, otherwise)
		}
	}
	option("--registries-conf", h.RegistriesConf, "--registries-conf=/dev/null")
	option("--registries.d", h.RegistriesDir, "")
	option("--policy", h.Policy, "--insecure-policy")
	command = append(command, "experimental-image-proxy")
	option("--authfile", h.AuthFile, "--no-creds")
	if h.PlainHTTP {
		command = append(command, "--tls-verify=false")
	}
	return command
}

func (h *Host) pull(ctx context.Context, p *proxy, name string, stored map[string]imageRecord) (Pulled, error) {
	handle, img, err := openImage(p, name)
	if err != nil {
		return Pulled{}, err
	}
	repo := repository(h.Repo)
	pulled := Pulled{ManifestDigest: img.digest, Ref: ImageRef(name)}
	if stored[pulled.Ref].digest == img.digest {
		pulled.Commit = repo.resolve(pulled.Ref)
		return pulled, nil
	}
	ostreeLayers, err := img.ostreeLayers()
	if err != nil {
		return pulled, err
	}
	for _, i := range fetchOrder(ostreeLayers, len(img.manifest.Layers)) {
		layer := img.manifest.Layers[i]
		commit := repo.resolve(BlobRef(layer.Digest))
		if commit == "" && h.ReuseByDiffID {
			commit = repo.findDiffID(stored, img.config.RootFS.DiffIDs[i])
		}
		if commit == "" {
			_, blob, err := call[int64](p, "GetBlob", handle, layer.Digest, layer.Size)
			if err == nil {
				commit, err = repo.importLayer(ctx, blob, layer.MediaType, kindOfLayer(i, ostreeLayers))
			}
			if err != nil {
				return pulled, fmt.Errorf("layer %s: %w", layer.Digest, err)
			}
			pulled.Fetched = append(pulled.Fetched, layer)
		}
		if err := repo.setRef(BlobRef(layer.Digest), commit); err != nil {
			return pulled, err
		}
	}
	if _, _, err := call[json.RawMessage](p, "CloseImage", handle); err != nil {
		return pulled, err
	}
	pulled.Commit, err = repo.merge(ctx, pulled.Ref, img, ostreeLayers)
	return pulled, err
}

// fetchOrder puts the commit's layer after the chunks, so that no ref leads to a commit that lacks objects.
func fetchOrder(ostreeLayers, layers int) []int {
	order := make([]int, layers)
	for i := range order {
		order[i] = i
		if i < ostreeLayers {
			order[i] = (i + 1) % ostreeLayers
		}
	}
	return order
}

func openImage(p *proxy, name string) (handle uint64, img imageRecord, err error) {
	if _, _, err := call[string](p, "Initialize"); err != nil {
		return 0, img, err
	}
	handle, _, err = call[uint64](p, "OpenImage", name)
	if err != nil {
		return 0, img, err
	}
	manifestDigest, manifest, err := call[digest.Digest](p, "GetManifest", handle)
	if err != nil {
		return 0, img, err
	}
	_, config, err := call[json.RawMessage](p, "GetFullConfig", handle)
	if err != nil {
		return 0, img, err
	}
	img, err = parseImage(manifestDigest, manifest, config)
	return handle, img, err
}

// imageRecord is what an image's commit says of the image.
type imageRecord struct {
	digest                 digest.Digest
	rawManifest, rawConfig []byte
	manifest               v1.Manifest
	config                 v1.Image
}

func parseImage(manifestDigest digest.Digest, manifest, config []byte) (imageRecord, error) {
	img := imageRecord{digest: manifestDigest, rawManifest: manifest, rawConfig: config}
	if err := errors.Join(json.Unmarshal(manifest, &img.manifest), json.Unmarshal(config, &img.config)); err != nil {
		return img, err
	}
	if layers := len(img.manifest.Layers); layers == 0 || layers != len(img.config.RootFS.DiffIDs) {
		return img, fmt.Errorf("the image has %d layers and %d diff_ids", layers, len(img.config.RootFS.DiffIDs))
	}
	return img, nil
}

// ostreeLayers counts the layers that ostree wrote, which come first.
func (img imageRecord) ostreeLayers() (int, error) {
	final, chunked := img.config.Config.Labels[FinalDiffID]
	count := slices.Index(img.config.RootFS.DiffIDs, digest.Digest(final)) + 1
	if chunked && count == 0 {
		return 0, errors.New("no layer has the " + FinalDiffID + " " + strconv.Quote(final))
	}
	return count, nil
}

// Prune does what bootc does after deploying: it deletes the refs of all images but
// those named, then the blob refs that no image needs, then the unreachable objects.
func (h *Host) Prune(ctx context.Context, deployed ...string) error {
	repo := repository(h.Repo)
	stored, err := repo.images(ctx)
	if err != nil {
		return err
	}
	needed := map[string]bool{}
	for _, name := range deployed {
		needed[ImageRef(name)] = true
		for _, layer := range stored[ImageRef(name)].manifest.Layers {
			needed[BlobRef(layer.Digest)] = true
		}
	}
	for _, prefix := range []string{imageRefs, blobRefs} {
		refs, err := repo.refs(ctx, prefix)
		if err != nil {
			return err
		}
		for _, ref := range slices.DeleteFunc(refs, func(ref string) bool { return needed[ref] }) {
			if _, err := repo.ostree(ctx, nil, "refs", "--delete", ref); err != nil {
				return err
			}
		}
	}
	_, err = repo.ostree(ctx, nil, "prune", "--refs-only", "--depth=0")
	return err
}
