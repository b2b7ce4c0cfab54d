package faults

import (
	"fmt"
	"os"
	"regexp"
	"strings"

	tk "github.com/sheaf/sheaf/internal/testkit"
)

// scenario is an operation that must leave the old state or the new.
type scenario struct {
	name    string
	setup   []string
	command string
	// state shows what a user can see of the operation, after any checks of its own.
	state func(w *world) string
	// halfway, if set, matches a third state that a failure may leave for the next run.
	halfway *regexp.Regexp
	// lagging says that the views may be behind the store until the next run.
	lagging bool
	// once says that the command refuses to do again what is done.
	once bool
	// ownFilesystem says that the setup needs the store to be the root of one.
	ownFilesystem bool
}

func names(w *world) string { return w.must("ls") }

func deployments(w *world) string { return strings.ReplaceAll(w.must("host status"), w.store, "") }

// stillStaged is the status after a finalize that has noted its failure, or has
// changed the menu and not yet dropped the staged entry.
var stillStaged = regexp.MustCompile(`\nstaged .*/2.tar .*\n(default .*/1.tar .*\nThe staged deployment could not be activated|default .*/2.tar .*\nrollback .*/1.tar )`)

// isExact says whether os:2 leaves the store with its digest, by its blobs or its parses.
func isExact(w *world) string {
	return fmt.Sprint(strings.Contains(w.try("save os:2 --json -o /dev/null").stdout, `"digest_changed": false`))
}

// read returns the text of a file in the store's directory, or "" if there is none.
func (w *world) read(name string) string {
	text, _ := os.ReadFile(w.store + "/" + name)
	return string(text)
}

func scenarios() []scenario {
	one := []string{"pull ./1.tar -t os:1"}
	staged := []string{"host install ./1.tar", "host switch ./2.tar"}
	twoDeployments := append(staged[:2:2], "host finalize")
	garbage := []string{"pull ./1.tar -t os:1", "pull ./2.tar -t os:2", "pull ./3.tar"}
	return []scenario{
		{name: "first pull", command: one[0], state: names},
		{name: "pull", setup: one, command: "pull ./2.tar -t os:1", state: names},
		{name: "import", setup: one, command: "delta import 2.delta -t os:2", state: names},
		{name: "dense import", setup: one, command: "delta import 3.delta -t os:3", state: names},
		{name: "exact import", setup: one, command: "delta import exact.delta -t os:2", state: func(w *world) string {
			return fmt.Sprint(strings.Contains(w.try("inspect os:2 --json").stdout, `"parse_kept": true`))
		}},
		{name: "import in little memory", setup: []string{"pull ./large-1.tar -t os:1"}, command: "delta import large.delta -t os:2 --max-memory " + littleMemory, state: names},
		{name: "exact pull by delta", setup: []string{"pull REGISTRY/os:1"}, command: "pull --exact REGISTRY/os:2 -t os:2", state: isExact},
		{name: "copy", setup: []string{"init", "copy REGISTRY/os:1 oci:STORE/layout:1"}, command: "copy REGISTRY/os:2 oci:STORE/layout:2", state: func(w *world) string {
			w.must("export oci:STORE/layout:1 -o /dev/null")
			if !strings.Contains(w.read("layout/index.json"), string(version(2).Descriptor.Digest)) {
				return "one image"
			}
			w.must("export oci:STORE/layout:2 -o /dev/null")
			carried := w.must("copy oci:STORE/layout:2 STORE/again.tar")
			return fmt.Sprint("with its delta: ", strings.Contains(carried, "1 delta"))
		}},
		{name: "login", setup: []string{"init", "login --authfile STORE/auth.json -u a -p old REGISTRY"}, command: "login --authfile STORE/auth.json -u a -p new REGISTRY", state: func(w *world) string {
			return w.read("auth.json")
		}},
		{name: "serve configure", setup: []string{"init"}, command: "serve configure --root STORE/root --upstream REGISTRY", state: func(w *world) string {
			// The first file turns clients to the mirror, so it must not come without the others.
			mirrors := w.read("root/etc/containers/registries.conf.d/50-sheaf-mirror.conf")
			if mirrors == "" {
				return ""
			}
			return mirrors + w.read("root/etc/containers/registries.d/sheaf-mirror.yaml") + w.read("root/etc/sheaf/serve.env")
		}},
		{
			name: "regain layers", setup: []string{"pull ./2.tar -t os:2 --keep-blobs=false"}, command: "pull ./2.tar -t os:2 --layers-only --keep-blobs",
			state: func(w *world) string {
				return fmt.Sprint(strings.Contains(w.must("inspect os:2 --json"), `"blob_kept": false`))
			},
		},
		{name: "compact", setup: one, command: "compact", state: func(w *world) string {
			if saved := w.must("save os:1 --json -o STORE.tar"); !strings.Contains(saved, `"digest_changed": false`) {
				w.t.Fatalf("the image has lost a compressed layer: %s", saved)
			}
			tk.Check(w.t, os.Remove(w.store+".tar"))
			return fmt.Sprint(strings.Contains(w.must("inspect os:1 --json"), `"blob_kept": true`))
		}},
		{name: "tag", setup: garbage, command: "tag os:2 os:1", state: names},
		{name: "prune", setup: garbage, command: "prune --blobs", state: names},
		{name: "unify", setup: garbage[:2], command: unifyCommand(), state: func(w *world) string {
			return fmt.Sprint(exists(w.store, "composefs/bootc.json"))
		}},
		{name: "unified pull", setup: append(one, unifyCommand()), command: "pull ./2.tar -t os:2", state: names, lagging: true},
		{name: "unify off", setup: append(one, unifyCommand()), command: "unify --off", lagging: true, state: func(w *world) string { return w.read("composefs/bootc.json") }},
		{name: "unified prune", setup: append(garbage[:2:2], unifyCommand(), "rm os:2"), command: "prune", state: names},
		{
			name: "ostree commit", setup: append(one, "ostree --repo STORE/repo init --mode archive", "ostree --repo STORE/repo commit -b os --tree image=os:1"),
			command: "ostree --repo STORE/repo commit -b os --tree tar=tree.tar --skip-if-unchanged",
			state: func(w *world) string {
				w.must("ostree --repo STORE/repo fsck")
				return w.must("ostree --repo STORE/repo rev-parse os") + w.must("ostree --repo STORE/repo cat os /usr/lib/os-release")
			},
		},
		{
			name: "vm create", setup: one, command: "vm create web --image os:1 --disk 16M", once: true,
			state: func(w *world) string {
				if !strings.Contains(w.must("vm ls"), "web") {
					return "none"
				}
				w.must("vm config web --format firecracker")
				return "web"
			},
		},
		{name: "host switch", setup: staged[:1], command: staged[1], ownFilesystem: true, state: deployments},
		{name: "host upgrade", setup: []string{"copy ./1.tar ./host.tar", "host install ./host.tar", "copy ./2.tar ./host.tar"}, command: "host upgrade", ownFilesystem: true, state: deployments},
		{name: "host finalize", setup: staged, command: "host finalize", halfway: stillStaged, ownFilesystem: true, state: deployments},
		{name: "host rollback", setup: twoDeployments, command: "host rollback", once: true, ownFilesystem: true, state: deployments},
		{name: "host pin", setup: twoDeployments, command: "host pin rollback", ownFilesystem: true, state: deployments},
	}
}
