package faults

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
	tk "github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/view/podman"
)

// bomb is an image whose one layer is part, times over. The layer is refused
// before its end, so its diff_id need not be right.
func bomb(part []byte, times int) tk.Built {
	return tk.Image{Layers: [][]byte{nil}, Compress: func([]byte) []byte { return bytes.Repeat(tk.Zstd(part), times) }}.Build()
}

func withoutEnd(entries ...tk.Entry) []byte {
	data := tk.Tar(entries...)
	return data[:len(data)-1024]
}

func TestLongLimitsRefuseWithinCapsOnMemoryAndTime(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	heavy := tk.File("heavy", "")
	for i := range 15 {
		heavy = heavy.Xattr(fmt.Sprint("user.", i), strings.Repeat("v", 65000))
	}
	paxOnly := withoutEnd(heavy)
	paxOnly = paxOnly[:len(paxOnly)-512]

	sparse, err := os.Create(w.dir + "/hole")
	tk.Check(t, err)
	tk.Check(t, sparse.Truncate(1<<40))
	tk.Check(t, sparse.Close())
	tk.Need(t, "tar")

	var many []tk.Entry
	for i := range 2000 {
		many = append(many, tk.File(fmt.Sprint(i), ""))
	}
	repeated := tk.Image{Layers: [][]byte{tk.Tar(many...)}}.Build()
	repeated.Manifest.Layers = slices.Repeat(repeated.Manifest.Layers, 4000)
	config := v1.Image{RootFS: v1.RootFS{DiffIDs: slices.Repeat([]digest.Digest{repeated.DiffIDs[0]}, 4000)}}
	repeated.Manifest.Config = repeated.Blobs.Add(v1.MediaTypeImageConfig, tk.JSON(config))
	repeated.Descriptor = repeated.Blobs.Add(v1.MediaTypeImageManifest, tk.JSON(repeated.Manifest))

	const small, large = 400, 2400 // megabytes of address space that can be written
	for name, c := range map[string]struct {
		image tk.Built
		most  int64
		want  string
	}{
		"endless headers":  {bomb(paxOnly, 10_000), small, "headers of one entry exceed the limit"},
		"endless xattrs":   {bomb(withoutEnd(heavy), 10_000), large, "limit of 1 GiB"},
		"a repeated layer": {repeated, large, "limit of 1 GiB"},
		"a huge hole":      {bomb([]byte(tk.Run(t, "tar", "-cS", "-C", w.dir, "hole")), 1), small, "limit of 64 GiB"},
		"a huge window": {
			tk.Image{Layers: [][]byte{nil}, Compress: func([]byte) []byte { return []byte{0x28, 0xb5, 0x2f, 0xfd, 0, 28 << 3, 1, 0, 0} }}.Build(),
			small, "limit of 512 MiB",
		},
		"a huge manifest": {tk.Image{Annotations: map[string]string{"a": strings.Repeat("a", 5<<20)}}.Build(), small, "limit of 4 MiB"},
		"a huge config":   {tk.Image{Config: v1.ImageConfig{User: strings.Repeat("a", 17<<20)}}.Build(), small, "limit of 16 MiB"},
		"too many layers": {tk.Image{Layers: make([][]byte, 4097), Compress: slices.Clone[[]byte]}.Build(), small, "limit of 4096"},
	} {
		o := w.run(mishap{kind: capped, step: c.most}, "-j 2 pull", c.image.WriteArchive(t, w.dir+"/hostile.tar"))
		if o.code != 1 || !strings.Contains(o.stderr, c.want) {
			t.Errorf("%s: status %d: %.500s", name, o.code, o.stderr)
		}
	}
	if list := w.must("ls --json"); strings.TrimSpace(list) != "[]" {
		t.Errorf("the store holds %s", list)
	}
}

func TestLongBombsStopAtTheReserve(t *testing.T) {
	t.Parallel()
	base := newWorld(t)
	dir := tk.LoopFS(t, "ext4", 160<<20, "-b", "4096", "-m", "0", "-N", "100000").Dir
	w := base.at(t, dir+"/store")
	const reserve = 100 << 20
	tk.Check(t, os.MkdirAll(w.store, 0o755))
	tk.Check(t, os.WriteFile(w.store+"/sheaf.toml", fmt.Appendf(nil, "min-free-space = %d", reserve), 0o644))
	archive := func(name string, entries ...tk.Entry) {
		built := tk.Image{Layers: [][]byte{tk.Tar(append([]tk.Entry{tk.Dir("./")}, entries...)...)}, Compress: tk.Zstd}.Build()
		built.WriteArchive(t, w.dir+"/"+name)
		w.exports[built.Descriptor.Digest] = digest.FromString(base.must("export -o -", "./"+name))
	}
	const size = 80 << 20 // fits, but not above the reserve
	archive("ones.tar", tk.File("ones", bytes.Repeat([]byte{1}, size)))
	archive("zeros.tar", tk.File("zeros", make([]byte, size)))
	var deep []tk.Entry
	for i := range size / 4096 / 200 {
		deep = append(deep, tk.File(fmt.Sprint(i, strings.Repeat("/d", 200)), ""))
	}
	archive("dirs.tar", deep...)
	base.must("ostree --repo bombs init --mode archive")
	for _, name := range []string{"ones", "dirs"} {
		base.must("ostree --repo bombs commit --tree image=./"+name+".tar -b", name)
	}
	base.must("ostree --repo bombs static-delta generate --empty --inline --min-fallback-size 0 --filename ones.static ones")
	base.must("delta create ./1.tar ./ones.tar ones.delta")
	base.must("delta create --dense ./1.tar ./ones.tar ones.dense")
	tk.Check(t, os.WriteFile(w.dir+"/ones.zst", tk.Zstd(tk.Tar(tk.File("ones", bytes.Repeat([]byte{1}, size)))), 0o644))
	for _, command := range []string{
		"pull ./1.tar", "pull ./zeros.tar -t zeros", "pull ./dirs.tar -t dirs",
		"ostree --repo STORE/repo init --mode bare-user", "ostree --repo STORE/repo remote add --no-gpg-verify origin bombs",
	} {
		w.must(command)
	}
	commands := []string{
		"pull ./ones.tar", "load -i ones.zst", "delta import ones.delta", "delta import ones.dense",
		"export zeros -o STORE/../out", "export ./ones.tar --format erofs -o STORE/../out", "unify --allow-copy --views ostree",
		"ostree --repo STORE/repo commit -b a --tar-autocreate-parents --tree tar=ones.zst", "ostree --repo STORE/repo pull origin ones",
		"ostree --repo STORE/repo static-delta apply-offline ones.static",
		"ostree --repo bombs checkout -U ones STORE/../out", "ostree --repo bombs checkout -U dirs STORE/../out",
	}
	if podman.Built {
		commands = append(commands, "unify --allow-copy --views podman")
	}
	for _, command := range commands {
		if o := w.try(command); o.code != 1 || !strings.Contains(o.stderr, "a reserve of 104 MB") {
			t.Errorf("%s: status %d: %.500s", command, o.code, o.stderr)
		}
		if free, err := disk.FreeSpace(dir); err != nil || free < reserve || disk.Exists(dir+"/out") {
			t.Fatalf("%s leaves its output, or only %d bytes free: %v", command, free, err)
		}
	}
	w.wantWhole()
}
