package main

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/testkit"
)

func init() { suites["dense"] = benchDense }

func benchDense(b *B) {
	sizeTargets := map[string]float64{"patch13": 0.22, "patch12": 0.40, "add": 0.40, "major": 0.80}
	timeTargets := map[string]float64{"patch13": 1, "patch12": 1, "major": 1}
	for _, pair := range pairs {
		old, updated := b.Archive(pair.Old), b.Archive(pair.New)
		peer, hasPeer := b.TarDiff(pair)
		delta, ours := b.createDense(old, updated)
		if hasPeer {
			b.CompareSize(pair.Name+": size", b.FileSize(delta), "tar-diff", peer.Size, sizeTargets[pair.Name])
			b.CompareTime(pair.Name+": create", ours.Wall, "tar-diff", peer.Wall, timeTargets[pair.Name])
			b.CompareTime(pair.Name+": create, CPU time", ours.CPU, "tar-diff", peer.CPU, 0)
		} else {
			b.LimitSize(pair.Name+": size", b.FileSize(delta), 0)
			b.LimitTime(pair.Name+": create", ours.Wall, 0)
		}
		b.LimitSize(pair.Name+": create, peak RSS", ours.RSS, 2e9)
		b.Chart(UpdateSize{pair.Name, image.TotalSize(b.ChangedLayers(pair)), peer.Size, b.OCIDeltaSize(pair), b.FileSize(delta)})

		if pair.Name != "patch13" {
			b.LimitTime(pair.Name+": import", b.importDelta(old, delta).Wall, 0)
			continue
		}
		imported := b.Median(func() Sample { return b.importDelta(old, delta) })
		copied := b.Median(func() Sample { return b.SkopeoCopy(updated, b.Work) })
		b.CompareTime(pair.Name+": import", imported.Wall, "skopeo copy, sync", copied.Wall, 2)
		b.LimitSize(pair.Name+": import, peak RSS", imported.RSS, 400e6)
		for _, limit := range []int64{128, 64} {
			size := strconv.FormatInt(limit, 10) + "MB"
			small, _ := b.createDense(old, updated, "--max-apply-memory", size)
			b.LimitSize(pair.Name+" within "+size+": size", b.FileSize(small), 0)
			b.LimitSize(pair.Name+" within "+size+": import, peak RSS", b.importDelta(old, small).RSS, limit*1e6)
		}
	}
	benchProgram(b)
}

func (b *B) createDense(old, updated string, flags ...string) (string, Sample) {
	dir := b.TempDir()
	out := filepath.Join(dir, "delta")
	return out, b.RunSheaf(filepath.Join(dir, "store"), slices.Concat([]string{"delta", "create", "--dense", old, updated, out}, flags)...)
}

// importDelta measures an import into a store that holds the old image.
func (b *B) importDelta(old, delta string) Sample {
	store := b.TempDir()
	defer func() { b.Check(os.RemoveAll(store)) }()
	b.RunSheaf(store, "load", "-i", old)
	return b.RunSheaf(store, "delta", "import", delta, "-t", "new")
}

// benchProgram measures a pair that is no OS: Git as Debian 12 and 13 release it.
func benchProgram(b *B) {
	const name = "Git, Debian 12's to Debian 13's"
	var tars, archives [2]string
	var built testkit.Built
	for i, system := range []string{"host-12-updated", "host-13-updated"} {
		dir, layer := b.TempDir(), b.packageLayer(b.Rootfs(system), "git", "git-man")
		tars[i], built = filepath.Join(dir, "layer.tar"), testkit.Image{Layers: [][]byte{layer}}.Build()
		b.Check(os.WriteFile(tars[i], layer, 0o600))
		archives[i] = built.WriteArchive(b, filepath.Join(dir, "image.tar"))
	}
	delta, _ := b.createDense(archives[0], archives[1])
	b.importDelta(archives[0], delta)
	b.CompareSize(name+": size", b.FileSize(delta), "the new layer", built.Manifest.Layers[0].Size, 0)
	if onPath("tar-diff") {
		b.Run("tar-diff", tars[0], tars[1], delta+".tardiff")
		b.CompareSize(name+": size", b.FileSize(delta), "tar-diff", b.FileSize(delta+".tardiff"), 0)
	}
}

// packageLayer returns a tar of the regular files that Debian packages installed in root.
func (b *B) packageLayer(root string, packages ...string) []byte {
	var entries []testkit.Entry
	for _, name := range packages {
		list, err := os.ReadFile(filepath.Join(root, "var/lib/dpkg/info", name+".list"))
		b.Check(err)
		for line := range strings.Lines(string(list)) {
			path := strings.Trim(line, "/\n")
			if info, err := os.Lstat(filepath.Join(root, path)); err == nil && info.Mode().IsRegular() {
				body, err := os.ReadFile(filepath.Join(root, path))
				b.Check(err)
				entries = append(entries, testkit.File(path, body))
			}
		}
	}
	return testkit.Tar(entries...)
}
