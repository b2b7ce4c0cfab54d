package compat

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	tk "github.com/sheaf/sheaf/internal/testkit"
)

var record = flag.String("record", "", "write testdata/`NAME` for a new release, as root")

// making builds a release's files: two stores, and a delta of each kind.
var making = []string{
	"pull ./1.tar -t os:1", "pull ./2.tar -t os:2 --keep-blobs=false",
	"delta create os:1 ./3.tar oci.delta", "delta create --dense os:1 ./4.tar dense.delta",
	"vm create web --image os:2 --disk 16M --network none", "vm snapshot create web first",
	"delta create --dense --exact os:1 ./5.tar exact.delta", "compact os:1",
}

// observing is run on them: a command, and after a bar the fields that vary.
var observing = []string{
	"fsck --json", "ls --json", "inspect os:1 --json | origin", "inspect os:2 --json | origin", "history os:1 --json", "diff os:1 os:2 --json",
	"save os:1 -o -", "export os:2 -o -", "export os:2 --format composefs -o -", "export os:2 --format erofs -o -",
	"delta inspect oci.delta --json", "delta inspect -v dense.delta --json",
	"delta apply --full oci.delta applied.tar --json | digest",
	"delta import oci.delta -t os:3 --json | new_bytes", "export os:3 -o -",
	"delta import dense.delta -t os:4 --json | new_bytes", "export os:4 -o -",
	"delta import exact.delta -t os:5 --json | new_bytes", "save os:5 -o -", "delta apply --full exact.delta exact.tar --json",
	"vm ls --json | upper_used_bytes", "vm snapshot ls --json | upper_used_bytes", "vm config web --format firecracker --json",
	"vm create clone --from-snapshot first --json | created_at",
	"--store host host status --json", "--store host host finalize --json", "--store host host rollback --json", "--store host fsck --json",
	"version --json | version go platform store_format", "init --json | version", "tag os:1 copy --json", "rm copy os:3 --json",
	"save os:1 -o saved.tar --json", "load -i saved.tar --json", "export os:1 -o tree.tar --json",
	"delta create os:1 os:2 made.delta --json | digest size delta_size",
	"push os:1 REGISTRY/os:1 --tls-verify=false --json", "push os:2 REGISTRY/os:2 --tls-verify=false --json | digest uploaded_bytes",
	"delta publish REGISTRY/os:2 --from REGISTRY/os:1 --tls-verify=false --json | digest target size layer_bytes uploaded_bytes",
	"delta ls REGISTRY/os:2 --tls-verify=false --json | digest size chain_bytes", "tags REGISTRY/os --tls-verify=false --json",
	"copy REGISTRY/os:1 oci:copied --tls-verify=false --json",
	"--store other pull REGISTRY/os:1 --tls-verify=false --json | new_bytes disk_bytes received_bytes estimates",
	"--store other pull REGISTRY/os:2 --tls-verify=false --dry-run --json | digest target download_bytes layer_bytes saved_bytes image_bytes disk_bytes received_bytes estimates",
	"--store other compact --json | parse_bytes",
	"delta rm REGISTRY/os:2 --all --dry-run --tls-verify=false --json | digest size chain_bytes",
	"delta estimate os:1 os:2 --json | oci_delta_bytes dense_bytes dense_work_seconds dense_costs advice",
	"serve configure --root client --upstream registry.example --json", "serve unconfigure --root client --json",
	"df --json | unique blobs parses pool total parts saved_by_images saved_by_reflinks", "prune --json | bytes",
	"unify --allow-copy --views ostree --json", "sync --json",
	"ostree --repo repo init --mode archive --json", "ostree --repo repo commit -b os --tree image=os:1 --json",
	"ostree --repo repo show os --json", "ostree --repo repo ls os /etc --json", "ostree --repo repo refs --json", "ostree --repo repo fsck --json",
}

func sampleImage(t *testing.T, n int, more ...tk.Entry) tk.Built {
	var text bytes.Buffer
	for line := range 400 {
		fmt.Fprintf(&text, "line %d holds %x\n", line, tk.Noise(uint64(line), 4))
		if line%97 == 0 {
			fmt.Fprintf(&text, "version %d\n", n)
		}
	}
	dir := t.TempDir()
	tk.Check(t, os.WriteFile(dir+"/text", text.Bytes(), 0o644))
	changed := []tk.Entry{tk.File("usr/share/text", text.Bytes()), tk.File("usr/lib/os-release", fmt.Sprintf("ID=sample\nVERSION_ID=%d\n", n))}
	for _, program := range []string{"gzip", "xz", "zstd", "lz4"} {
		changed = append(changed, tk.File("usr/share/text."+program, tk.Run(t, program, "-c", dir+"/text")))
	}
	return tk.Image{Arch: "amd64", Config: v1.ImageConfig{Cmd: []string{"/sbin/init"}}, Layers: [][]byte{
		tk.Tar(append(tk.BootFiles(), tk.File("usr/lib/modules/"+tk.KernelVersion+"/kernel/loop.ko", tk.FakeModule("name=loop")),
			tk.File("usr/bin/ping", tk.Noise(1, 5000)).Perm(0o4755).Xattr("user.note", "\x00\xff"), tk.Hardlink("usr/bin/ping6", "usr/bin/ping"),
			tk.File("etc/shadow", "root:*").Perm(0o600).Owner(0, 42), tk.File("etc/gone", "soon"), tk.File("sbin/mkfs.ext4", "#!/bin/sh").Perm(0o755), tk.Symlink("bin", "usr/bin"))...),
		tk.Tar(append(append(changed, tk.File("etc/.wh.gone", "")), more...)...),
	}}.Build()
}

// TestRecordStores is the tool that makes a release's directory.
func TestRecordStores(t *testing.T) {
	w := startRecording(t, "")
	for n := 1; n <= 5; n++ {
		sampleImage(t, n).WriteArchive(t, fmt.Sprintf("%s/%d.tar", w.dir, n))
	}
	for _, command := range making {
		w.run(command)
	}
	w.makeHost("host install ./1.tar", "host switch ./2.tar")
	w.freeze(observing, "store", "host", "oci.delta", "dense.delta", "exact.delta")
}

// A recording is a workspace whose files go into the directory target.
type recording struct {
	*workspace
	target string
}

func startRecording(t *testing.T, below string) recording {
	if *record == "" {
		t.Skip("runs only with -record")
	}
	target := filepath.Join("testdata", *record, below)
	tk.Check(t, os.MkdirAll(target, 0o755))
	tk.Check(t, os.Mkdir(target+"/json", 0o755)) // never over a release
	return recording{newWorkspace(t), target}
}

// makeHost runs commands on a filesystem of their own, and copies that to "host".
func (r recording) makeHost(commands ...string) {
	host := tk.LoopFS(r.t, "ext4", 128<<20).Dir
	for _, command := range commands {
		r.run("--store " + host + " " + command)
	}
	tk.Run(r.t, "cp", "-a", host, r.dir+"/host")
}

// freeze keeps the files, and what the observed commands print on a copy of them.
func (r recording) freeze(observed []string, files ...string) {
	t, archive := r.t, r.target+"/files.tar.zst"
	tk.Run(t, "tar", append([]string{"-c", "--sparse", "-I", "zstd -19", "-f", archive, "--exclude=.sheaf", "--exclude=lost+found", "-C", r.dir}, files...)...)
	w := newWorkspace(t)
	tk.Run(t, "tar", "-x", "--zstd", "-f", archive, "-C", w.dir)
	verb := regexp.MustCompile(`^(?:--store \w+ )?((?:vm snapshot|vm|delta|host|serve) \w+|\w+)(?: --repo repo( \w+))?`)
	for i, line := range observed {
		command, varies, _ := strings.Cut(line, " | ")
		raw, err := json.MarshalIndent(w.observe(observation{Command: command, Varies: strings.Fields(varies)}), "", "  ")
		tk.Check(t, err)
		name := strings.ReplaceAll(strings.Join(verb.FindStringSubmatch(command)[1:], ""), " ", "-")
		tk.Check(t, os.WriteFile(fmt.Sprintf("%s/json/%02d-%s.json", r.target, i+1, name), append(raw, '\n'), 0o644))
	}
}
