package bls

import "testing"

func TestCounters(t *testing.T) {
	for name, want := range map[string]struct {
		name  string
		tries Tries
	}{
		"a.conf": {"a.conf", Uncounted}, "a+3.conf": {"a.conf", 3}, "a+b+0-3.CONF": {"a+b.CONF", 0},
		"a+3b.conf": {"a+3b.conf", Uncounted}, "a+1-.conf": {"a+1-.conf", Uncounted}, FileName("a", 2): {"a.conf", 2},
	} {
		if name, tries := CutCounter(name); name != want.name || tries != want.tries {
			t.Errorf("got %q with %d tries, want %v", name, tries, want)
		}
	}
	first, second := &Entry{SortKey: "a"}, &Entry{SortKey: "b"}
	if Compare(File{"x+1-2.conf", first}, File{"y.conf", second}) >= 0 || Compare(File{"x+0-3.conf", first}, File{"y.conf", second}) <= 0 {
		t.Error("an entry must keep its place while it has tries left, and then go last")
	}
}
