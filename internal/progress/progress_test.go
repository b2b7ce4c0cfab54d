package progress_test

import (
	"encoding/json"
	"io"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/progress/bars"
)

func work(t *testing.T, r progress.Reporter) {
	ctx := progress.With(t.Context(), r)
	task := progress.Start(ctx, "copy", 3)
	progress.Debugf(ctx, "detail")
	progress.Warnf(ctx, "name %s", "a\x1b[2J\n\xff\u202e")
	_, _ = io.Copy(io.Discard, progress.Reader(ctx, task, strings.NewReader("abc")))
	task.Done()
	task.Done()
	progress.Start(ctx, "left open", 0).Add(1)
	r.Close()
}

func TestTextStaysText(t *testing.T) {
	for name, reporter := range map[string]func(io.Writer, progress.Level) progress.Reporter{"plain": progress.NewPlain, "bars": bars.New} {
		var out, quiet strings.Builder
		work(t, reporter(&out, progress.Info))
		work(t, reporter(&quiet, progress.Error))
		if !strings.Contains(out.String(), `warning: name a\x1b[2J\n\xff\u202e`+"\n") || strings.Contains(out.String(), "detail") || quiet.Len() > 0 {
			t.Errorf("%s wrote %q, and when quiet %q", name, &out, &quiet)
		}
	}
}

func TestJSONLines(t *testing.T) {
	var out strings.Builder
	work(t, progress.NewJSON(&out, progress.Debug))
	for _, want := range []string{
		`{"type":"start","task":"copy","total":3}`, `{"type":"message","level":"debug","message":"detail"}`,
		`{"type":"done","task":"copy","bytes":3,"total":3}`,
	} {
		if strings.Count(out.String(), want+"\n") != 1 {
			t.Errorf("want %s once in\n%s", want, &out)
		}
	}
}

func TestBytes(t *testing.T) {
	for n, want := range map[int64]string{0: "0 B", 999: "999 B", 1000: "1.0 kB", 999_960: "1.0 MB", -52_300_000: "-52.3 MB"} {
		if got := progress.Bytes(n); got != want {
			t.Errorf("%d is %q, want %q", n, got, want)
		}
	}
}

func TestPrintableJSONKeepsItsMeaning(t *testing.T) {
	const text = "é \x1b[2J \x7f \u009b2J \u202e \U000e0001 \\u009b"
	document, _ := json.Marshal(text)
	shown := progress.PrintableJSON(document)
	var read string
	if err := json.Unmarshal(shown, &read); err != nil || read != text || progress.Printable(string(shown)) != string(shown) {
		t.Fatalf("%q reads as %q, %v", shown, read, err)
	}
}
