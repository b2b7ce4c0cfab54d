package design

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

// eachSource parses the files below internal that are not tests, and names the
// first directory of each one's package.
func eachSource(t *testing.T, visit func(path, area string, file *ast.File)) {
	const root = "../../internal"
	testkit.Check(t, fs.WalkDir(os.DirFS(root), ".", func(path string, _ fs.DirEntry, err error) error {
		area, _, _ := strings.Cut(path, "/")
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") || area == "testkit" || strings.Contains(path, "test/") {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), filepath.Join(root, path), nil, parser.SkipObjectResolution)
		if err == nil {
			visit(path, area, file)
		}
		return err
	}))
}

func TestImportsPointDownTheArchitecturesList(t *testing.T) {
	page, err := os.ReadFile("../../docs/architecture.md")
	testkit.Check(t, err)
	rows := map[string]int{}
	for i, row := range regexp.MustCompile("(?m)^\\| (`[^|]*)").FindAllStringSubmatch(string(page), -1) {
		for _, name := range regexp.MustCompile("`(\\w+)").FindAllStringSubmatch(row[1], -1) {
			rows[name[1]] = i + 1
		}
	}
	// Static deltas align files as tar-diff does, and these two import nothing above ostree.
	lent := []string{"delta/match", "delta/similar"}
	eachSource(t, func(path, area string, file *ast.File) {
		if rows[area] == 0 {
			t.Errorf("docs/architecture.md does not list %s", area)
		}
		for _, spec := range file.Imports {
			imported, internal := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), module+"/internal/")
			other, _, _ := strings.Cut(imported, "/")
			if internal && rows[other] < rows[area] && (area != "ostree" || !slices.Contains(lent, imported)) {
				t.Errorf("%s imports %s, which is not below it", path, imported)
			}
		}
	})
}

func TestOnlyTheCommandLineNamesFlagsOrChangesTheProcess(t *testing.T) {
	// A flag in a sentence. Those of other programs follow the program's name.
	flag, theirs := regexp.MustCompile("\\w[,;:]? `?--[a-z]"), regexp.MustCompile(`(dracut|skopeo|gpg|cosign|tar|without|bootctl|systemctl|podman|mkfs\S*) .*--`)
	changes := regexp.MustCompile(`^(os\.(Setenv|Unsetenv|Chdir|Exit)|debug\.Set\w+Limit|debug\.SetGCPercent|(log|logrus|slog)\.Set\w+|runtime\.GOMAXPROCS\([^0]|signal\.Notify|(syscall|unix)\.Umask)`)
	eachSource(t, func(path, area string, file *ast.File) {
		if area == "cli" || area == "guest" { // which is a program of its own
			return
		}
		ast.Inspect(file, func(n ast.Node) bool {
			if text, ok := n.(*ast.BasicLit); ok && flag.MatchString(text.Value) && !theirs.MatchString(text.Value) {
				t.Errorf("%s names a flag: %s", path, text.Value)
			}
			if call, ok := n.(*ast.CallExpr); ok && changes.MatchString(types.ExprString(call)) {
				t.Errorf("%s changes the process: %s", path, types.ExprString(call))
			}
			return true
		})
	})
}
