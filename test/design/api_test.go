package design

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/example"
)

const module = "github.com/sheaf/sheaf"

var publicPackages = []string{module, module + "/delta", module + "/store"}

// features lists what a program can use of a package, a line for each thing. Any
// change to a line can break a program, and the addition of one cannot.
func features(pkg *types.Package) (lines []string) {
	add := func(format string, args ...any) { lines = append(lines, pkg.Name()+": "+fmt.Sprintf(format, args...)) }
	text := func(t types.Type) string { return types.TypeString(t, types.RelativeTo(pkg)) }
	signature := func(s *types.Signature) string {
		list := func(tuple *types.Tuple) (parts []string) {
			for v := range tuple.Variables() {
				parts = append(parts, text(v.Type()))
			}
			return parts
		}
		params := list(s.Params())
		if s.Variadic() {
			params[len(params)-1] = "..." + params[len(params)-1][len("[]"):]
		}
		return fmt.Sprintf("(%s) (%s)", strings.Join(params, ", "), strings.Join(list(s.Results()), ", "))
	}
	for _, name := range slices.DeleteFunc(pkg.Scope().Names(), func(name string) bool { return !token.IsExported(name) }) {
		switch object := pkg.Scope().Lookup(name).(type) {
		case *types.Const:
			add("const %s %s = %s", name, text(object.Type()), object.Val())
		case *types.Var:
			add("var %s %s", name, text(object.Type()))
		case *types.Func:
			add("func %s%s", name, signature(object.Signature()))
		case *types.TypeName:
			named := object.Type().(*types.Named)
			for method := range named.Methods() {
				if method.Exported() {
					add("method (%s) %s%s", text(method.Signature().Recv().Type()), method.Name(), signature(method.Signature()))
				}
			}
			fields, isStruct := named.Underlying().(*types.Struct)
			if !isStruct {
				add("type %s %s", name, text(named.Underlying()))
				continue
			}
			if add("type %s struct", name); types.Comparable(named) {
				add("type %s is comparable", name)
			}
			for i := range fields.NumFields() {
				if field := fields.Field(i); field.Exported() {
					add("field %s.%s %s", name, field.Name(), strings.TrimSpace(text(field.Type())+" "+fields.Tag(i)))
				}
			}
		}
	}
	return lines
}

// testdata/api.txt only ever gains lines. SHEAF_TEST_UPDATE=1 adds the new ones.
func TestThePublicAPIOnlyGrows(t *testing.T) {
	const path = "testdata/api.txt"
	exports := map[string]string{}
	for line := range strings.Lines(testkit.Run(t, "go", append([]string{"list", "-deps", "-export", "-f", "{{.ImportPath}} {{.Export}}"}, publicPackages...)...)) {
		name, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exports[name] = file
	}
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(name string) (io.ReadCloser, error) { return os.Open(exports[name]) })
	var now []string
	for _, name := range publicPackages {
		pkg, err := compiled.Import(name)
		testkit.Check(t, err)
		now = append(now, features(pkg)...)
	}
	raw, err := os.ReadFile(path)
	testkit.Check(t, err)
	promised := strings.FieldsFunc(string(raw), func(r rune) bool { return r == '\n' })
	for _, line := range promised {
		if !slices.Contains(now, line) {
			t.Errorf("a program that uses this no longer builds: %s", line)
		}
	}
	for _, line := range now {
		switch {
		case strings.Contains(line, "/internal/"):
			t.Errorf("an internal type shows: %s", line)
		case slices.Contains(promised, line):
		case os.Getenv("SHEAF_TEST_UPDATE") != "":
			raw = append(raw, line+"\n"...)
			testkit.Check(t, os.WriteFile(path, raw, 0o644))
		default:
			t.Errorf("%s lacks this, which would be promised for ever: %s", path, line)
		}
	}
}

func TestTheDeltaPackageIsLight(t *testing.T) {
	for _, cgo := range []string{"0", "1"} {
		t.Setenv("CGO_ENABLED", cgo)
		deps := testkit.Run(t, "go", "list", "-deps", "-f", "{{if not .Standard}}{{.ImportPath}}{{if .CgoFiles}} uses-cgo{{end}}{{end}}", module+"/delta")
		if heavy := regexp.MustCompile(`.*(cobra|vbauerster|go\.podman\.io/storage|sigstore|uses-cgo).*`).FindAllString(deps, -1); heavy != nil {
			t.Errorf("with CGO_ENABLED=%s it brings in %q", cgo, heavy)
		}
	}
}

func TestTheExampleWorksInAModuleOfItsOwn(t *testing.T) {
	root, err := filepath.Abs("../..")
	testkit.Check(t, err)
	defer example.Releases()()
	requirements, err := os.ReadFile(root + "/go.mod")
	testkit.Check(t, err)
	own := strings.Replace(string(requirements), module, "example.com/own", 1) + fmt.Sprintf("require %s v0.0.0\nreplace %[1]s => %q\n", module, root)
	testkit.Check(t, os.WriteFile("go.mod", []byte(own), 0o644))
	testkit.Run(t, "cp", root+"/go.sum", root+"/examples/delta/main.go", ".")
	t.Setenv("GOPROXY", "off")
	testkit.Run(t, "go", "build", "-o", "own", ".")
	out := testkit.Run(t, "./own", "old.tar", "new.tar", "update.delta", "rebuilt.tar")
	if digests := regexp.MustCompile(`sha256:\w+`).FindAllString(out, -1); len(digests) != 2 || digests[0] != digests[1] {
		t.Errorf("it printed %s", out)
	}
}
