package compat

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/cli"
	tk "github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/registrytest"
)

const beSheaf = "SHEAF_TEST_BE_SHEAF"

func TestMain(m *testing.M) {
	if os.Getenv(beSheaf) != "" {
		os.Exit(cli.Main(os.Args[1:]))
	}
	os.Exit(m.Run())
}

// workspace is a directory in which sheaf runs, with the store "store".
type workspace struct {
	t        *testing.T
	dir      string
	registry *registrytest.Server
	env      []string
}

func newWorkspace(t *testing.T) *workspace {
	tk.Need(t, "tar", "zstd")
	machine, err := registrytest.NewMachine(t.TempDir())
	tk.Check(t, err)
	return &workspace{t, t.TempDir(), registrytest.Serve(t, registrytest.InMemory()), slices.Concat(os.Environ(), machine.Env(), []string{
		beSheaf + "=1", "SHEAF_STORE=store", "SHEAF_CONFIG_DIRS=", "SHEAF_INIT=" + tk.FakeInit(t), "SHEAF_MKFS_EXT4=", "SOURCE_DATE_EPOCH=1",
	})}
}

func (w *workspace) run(command string) string {
	w.t.Helper()
	cmd := exec.Command("/proc/self/exe", strings.Fields(strings.ReplaceAll(command, "REGISTRY", w.registry.Host))...)
	var stderr strings.Builder
	cmd.Dir, cmd.Env, cmd.Stderr = w.dir, w.env, &stderr
	out, err := cmd.Output()
	if err != nil {
		w.t.Fatalf("sheaf %s: %v\n%s%s", command, err, out, &stderr)
	}
	return string(out)
}

// observation is what a command printed. A release's are run in order of their
// file names, on its files.
type observation struct {
	Command string `json:"command"`
	// SHA256 is that of the output, if it is data.
	SHA256 string `json:"sha256,omitempty"`
	// Output is the output, if it is JSON. Later versions may add fields.
	Output json.RawMessage `json:"output,omitempty"`
	// Varies names the fields whose values depend on the machine, the time or the
	// tuning of an encoder, so that only their types are fixed.
	Varies []string `json:"varies,omitempty"`
}

func (w *workspace) observe(o observation) observation {
	out := w.run(o.Command)
	if strings.Contains(o.Command, "--json") {
		o.Output = json.RawMessage(strings.NewReplacer(w.dir, "/WORK", w.registry.Host, "REGISTRY").Replace(out))
	} else {
		o.SHA256 = digest.FromString(out).Encoded()
	}
	return o
}

func TestReleases(t *testing.T) {
	releases, err := filepath.Glob("testdata/v*")
	fleets, _ := filepath.Glob("testdata/v*/fleet") // The pattern is valid.
	if err != nil || len(releases) == 0 || len(fleets) == 0 {
		t.Fatalf("no releases: %v", err)
	}
	for _, release := range append(releases, fleets...) {
		t.Run(strings.TrimPrefix(release, "testdata/"), func(t *testing.T) {
			w := newWorkspace(t)
			tk.Run(t, "tar", "-x", "--zstd", "-f", release+"/files.tar.zst", "-C", w.dir)
			files, err := filepath.Glob(release + "/json/*.json")
			if err != nil || len(files) == 0 {
				t.Fatalf("no commands: %v", err)
			}
			for _, file := range files {
				var want observation
				raw, err := os.ReadFile(file)
				tk.Check(t, err)
				tk.Check(t, json.Unmarshal(raw, &want))
				got := w.observe(want)
				if got.SHA256 != want.SHA256 {
					t.Errorf("sheaf %s writes other bytes", want.Command)
				}
				if want.Output != nil {
					if err := covers(decode(t, got.Output), decode(t, want.Output), want.Varies, true); err != nil {
						t.Errorf("sheaf %s: %v", want.Command, err)
					}
				}
			}
		})
	}
}

func decode(t *testing.T, raw []byte) (value any) {
	tk.Check(t, json.Unmarshal(raw, &value))
	return value
}

// covers checks that got has all of want, with the same values if exact.
func covers(got, want any, varies []string, exact bool) error {
	if reflect.TypeOf(got) != reflect.TypeOf(want) {
		return fmt.Errorf("%v was %v", got, want)
	}
	switch want := want.(type) {
	case map[string]any:
		for key, value := range want {
			field, ok := got.(map[string]any)[key]
			if !ok {
				return fmt.Errorf("%s is gone", key)
			}
			if err := covers(field, value, varies, exact && !slices.Contains(varies, key)); err != nil {
				return fmt.Errorf("%s: %w", key, err)
			}
		}
	case []any:
		items := got.([]any)
		if exact && len(items) != len(want) {
			return fmt.Errorf("%d items were %d", len(items), len(want))
		}
		for i := range min(len(items), len(want)) {
			if err := covers(items[i], want[i], varies, exact); err != nil {
				return fmt.Errorf("%d: %w", i, err)
			}
		}
	default:
		if exact && got != want {
			return fmt.Errorf("%v was %v", got, want)
		}
	}
	return nil
}
