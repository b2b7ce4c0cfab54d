package main

import (
	"cmp"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/testkit"
)

// Each pair is a suite of its own name.
func init() {
	for _, pair := range slices.Concat(pairs, usersPairs) {
		suites[pair.Name] = func(b *B) { benchDensePair(b, pair) }
	}
	suites["small"] = func(b *B) {
		benchOSTreeLayers(b)
		benchProgram(b)
	}
	suites["prefer"] = benchPreferTime
}

const firstRelease = "first release"

func benchDensePair(b *B, pair Pair) {
	// The targets are for two cores.
	b.Env = append(b.Env, "GOMAXPROCS=2")
	first := *b
	var err error
	first.Sheaf, err = testkit.FirstRelease(b.TempDir())
	b.Check(err)

	old, updated := b.Archive(pair.Old), b.Archive(pair.New)
	delta, created := b.createDense(old, updated)
	firstDelta, firstCreated := first.createDense(old, updated)
	sizeTarget := cmp.Or(map[string]float64{"bootc13": 0.7}[pair.Name], 1.03)
	b.CompareSize(pair.Name+": size", b.FileSize(delta), firstRelease, b.FileSize(firstDelta), sizeTarget)
	b.CompareTime(pair.Name+": create, CPU time", created.CPU, firstRelease, firstCreated.CPU, 1)
	b.LimitSize(pair.Name+": create, peak RSS", created.RSS, 2e9)
	b.summary = &Summary{Pair: pair.Name, Layers: image.TotalSize(b.ChangedLayers(pair)), OCIDelta: b.OCIDeltaSize(pair), FirstDense: b.FileSize(firstDelta), Dense: b.FileSize(delta)}
	if target, compared := map[string]float64{"patch13": 0.22, "patch12": 0.40, "add": 0.40, "major": 0.80}[pair.Name]; compared && onPath("tar-diff") {
		peer, _ := b.TarDiff(pair)
		b.CompareSize(pair.Name+": size", b.FileSize(delta), "tar-diff", peer.Size, target)
		b.CompareTime(pair.Name+": create", created.Wall, "tar-diff", peer.Wall, map[string]float64{"patch13": 1, "patch12": 1, "major": 1}[pair.Name])
		b.summary.TarDiff = peer.Size
	}

	var cpuTarget, wallTarget float64
	if slices.Contains([]string{"patch13", "bootc13", "major", "browser"}, pair.Name) {
		cpuTarget, wallTarget = 0.5, 0.6
	}
	imported := b.importDelta(old, delta)
	b.summary.Import, b.summary.FirstImport = imported.CPU, first.importDelta(old, firstDelta).CPU
	b.CompareTime(pair.Name+": import, CPU time", imported.CPU, firstRelease, b.summary.FirstImport, cpuTarget)
	b.CompareTime(pair.Name+": import", imported.Wall, "its CPU time", imported.CPU, wallTarget)
	const limit = 96e6
	within := b.importWithin(old, delta, limit)
	b.LimitSize(pair.Name+": import with --max-memory 96MB, anonymous memory", within.RSS, limit)
	b.CompareTime(pair.Name+": import with --max-memory 96MB", within.Wall, "no limit", imported.Wall, 1.5)
	if pair.Name != "patch13" {
		return
	}

	copied := b.Median(func() Sample { return b.SkopeoCopy(updated, b.Work) })
	b.CompareTime(pair.Name+": import", imported.Wall, "skopeo copy, sync", copied.Wall, 2)
	b.LimitSize(pair.Name+": import, peak RSS", imported.RSS, 400e6)
	b.LimitSize(pair.Name+": the first release's delta with --max-memory 112MB, anonymous memory", b.importWithin(old, firstDelta, 112e6).RSS, 112e6)
	const least = 64e6
	small, _ := b.createDense(old, updated, "--max-apply-memory", "64MB")
	b.LimitSize(pair.Name+" made for 64MB: size", b.FileSize(small), 0)
	b.LimitSize(pair.Name+" made for 64MB: import, anonymous memory", b.importWithin(old, small, least).RSS, least)
}

func (b *B) createDense(old, updated string, flags ...string) (string, Sample) {
	dir := b.TempDir()
	out := filepath.Join(dir, "delta")
	return out, b.RunSheaf(filepath.Join(dir, "store"), slices.Concat([]string{"delta", "create", "--dense", old, updated, out}, flags)...)
}

func (b *B) storeWith(archive string) string {
	store := b.TempDir()
	b.RunSheaf(store, "load", "-i", archive)
	return store
}

// importDelta measures an import into a store that holds the old image.
func (b *B) importDelta(old, delta string) Sample {
	store := b.storeWith(old)
	defer func() { b.Check(os.RemoveAll(store)) }()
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
