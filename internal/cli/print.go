package cli

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/sheaf/sheaf/internal/progress"
)

// report prints a result: as JSON if that was asked for, and else by text.
func report[T any](a *app, result T, text func(w io.Writer)) error {
	if a.reporter != nil {
		a.reporter.Close()
	}
	w := bufio.NewWriter(a.stdout)
	if a.json {
		var document bytes.Buffer
		encoder := json.NewEncoder(&document)
		encoder.SetEscapeHTML(false)
		encoder.SetIndent("", "  ")
		if err := encoder.Encode(result); err != nil {
			return err
		}
		_, _ = w.Write(progress.PrintableJSON(document.Bytes())) // Flush reports it
	} else {
		text(w)
	}
	return w.Flush()
}

// printRaw prints a JSON document of an image, byte for byte unless a terminal
// would act on some of those bytes.
func (a *app) printRaw(document []byte) error {
	if isTerminal(os.Stdout) {
		document = progress.PrintableJSON(document)
	}
	_, err := a.stdout.Write(document)
	return err
}

// table aligns rows in columns. Cells may hold text from an image.
func table(w io.Writer, rows [][]string) {
	var out strings.Builder
	columns := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = progress.Printable(cell)
		}
		fmt.Fprintln(columns, strings.Join(cells, "\t"))
	}
	_ = columns.Flush()
	for line := range strings.Lines(out.String()) {
		fmt.Fprintln(w, strings.TrimRight(line, " \n"))
	}
}

// namesOrNone lists an image's names.
func namesOrNone(names []string) string {
	if len(names) == 0 {
		return none
	}
	return progress.Printable(strings.Join(names, ", "))
}

func date(t *time.Time) string {
	if t == nil {
		return "-"
	}
	return t.UTC().Format("2006-01-02 15:04")
}
