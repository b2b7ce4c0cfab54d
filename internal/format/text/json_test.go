package text_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/format/text"
)

type logins struct {
	Auths map[string]struct{ Auth string }
	Hosts []string
}

func TestDecodeJSONSaysWhereATypoIs(t *testing.T) {
	for in, want := range map[string]string{
		"{\"auths\": {\n\"r.test\": {\n\"auth\": 5}}}":     `line 3, key auths."r.test".auth: the value must be a string`,
		"\ufeff{\r\n\"auths\": {\"r.test\": \"secret\"}}":  `line 2, key auths."r.test": the value must be an object`,
		"{\"hosts\": {\n\"a\": 1}}":                        `line 1, key hosts: the value must be a list`,
		"{\"auths\": {\"r.test\": {\n\"auth\": secret}}}":  `line 2, key auths."r.test".auth: this is not valid JSON`,
		"{\"hosts\": [\"a\"],\n}":                          `line 2, key hosts: this is not valid JSON`,
		"{\"auths\": {\"r.test\": {\"auth\": \"secret\"}}": `line 1, key auths."r.test".auth: the file ends`,
		"[]": `line 1: the value must be an object`,
	} {
		err := text.DecodeJSON([]byte(in), new(logins))
		if err == nil || !strings.HasPrefix(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: got %v, want %s", in, err, want)
		}
	}
}

func TestJSONKeys(t *testing.T) {
	got := fmt.Sprint(text.JSONKeys([]byte("{\"a\": [{\"b\": 1},\n{\"c\": {}}],\n\"d\": 1e999, \"e\": }")))
	if want := "[line 1, key a line 1, key a.b line 2, key a.c line 3, key d line 3, key e]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func FuzzDecodeJSON(f *testing.F) {
	f.Add(`{"auths":{"r.test":{"auth":5}},"hosts":[1]}`)
	f.Fuzz(func(t *testing.T, in string) {
		if err := text.DecodeJSON([]byte(in), new(logins)); err != nil && !strings.HasPrefix(err.Error(), "line ") {
			t.Errorf("%q: the error gives no line: %v", in, err)
		}
	})
}
