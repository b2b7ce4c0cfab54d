package cli

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"reflect"
	"regexp"
	"strings"
	"text/template"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/progress"
)

// A format is the value of --format: a Go template for rows of one type, as podman has.
type format[Row any] struct {
	template *template.Template
	// heading, if the template began with "table", names its fields.
	heading []string
}

var (
	templateField = regexp.MustCompile(`\{\{[^.}]*\.(\w+)[^}]*\}\}`)
	unknownField  = regexp.MustCompile(`can't evaluate field (\w+)`)
)

func (f *format[Row]) flag(a *app, cmd *cobra.Command) {
	cmd.Flags().Var(&flagValue{kind: "TEMPLATE", set: func(text string) error {
		if text == "json" {
			a.json = true
			return nil
		}
		return f.parse(text)
	}}, "format", "print each result by a Go template, such as '{{.Digest}}'; or json")
}

func (f *format[Row]) parse(text string) (err error) {
	text, isTable := strings.CutPrefix(strings.ReplaceAll(text, `\t`, "\t"), "table ")
	text = unescapeNewlines(text)
	if isTable {
		f.heading = strings.Split(strings.ToUpper(templateField.ReplaceAllString(text, "$1")), "\t")
	}
	f.template, err = template.New("format").Option("missingkey=zero").Funcs(template.FuncMap{
		"join": strings.Join, "lower": strings.ToLower, "upper": strings.ToUpper,
		"json": func(value any) (string, error) {
			document, err := json.Marshal(value)
			return string(progress.PrintableJSON(document)), err
		},
	}).Parse(text)
	if err == nil && !strings.Contains(text, "{{") {
		err = fmt.Errorf("it names no field, as {{.Digest}} does; there are %s", fieldsOf[Row]())
	}
	return err
}

// unescapeNewlines turns \n into a line end, except in actions, whose strings do that themselves.
func unescapeNewlines(text string) string {
	return regexp.MustCompile(`\{\{.*?\}\}|\\n`).ReplaceAllStringFunc(text, func(match string) string {
		if match == `\n` {
			return "\n"
		}
		return match
	})
}

func fieldsOf[Row any]() string {
	var names []string
	for _, field := range reflect.VisibleFields(reflect.TypeFor[Row]()) {
		if field.IsExported() && !field.Anonymous && field.Tag.Get("json") != "-" {
			names = append(names, "."+field.Name)
		}
	}
	return strings.Join(names, ", ")
}

// print writes a line for each row. It prints nothing if any of them fails.
func (f *format[Row]) print(a *app, rows []Row) error {
	if a.json {
		return usagef("give either --json or a template")
	}
	var lines [][]string
	for _, row := range rows {
		var text bytes.Buffer
		if err := f.template.Execute(&text, row); err != nil {
			if m := unknownField.FindStringSubmatch(err.Error()); m != nil {
				return usagef("--format: there is no field .%s; there are %s", m[1], fieldsOf[Row]())
			}
			return usagef("--format: %w", err)
		}
		for line := range strings.SplitSeq(strings.TrimSuffix(text.String(), "\n"), "\n") {
			lines = append(lines, strings.Split(line, "\t"))
		}
	}
	return report(a, rows, func(w io.Writer) {
		if f.heading != nil {
			table(w, append([][]string{f.heading}, lines...))
			return
		}
		for _, cells := range lines {
			for i, cell := range cells {
				cells[i] = progress.Printable(cell)
			}
			fmt.Fprintln(w, strings.Join(cells, "\t"))
		}
	})
}
