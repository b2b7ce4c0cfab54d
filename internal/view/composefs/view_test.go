package composefs

import (
	"archive/tar"
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/storetest"
	"github.com/sheaf/sheaf/internal/view"
)

func putAs(t *testing.T, s *store.Store, img *view.Image, rules Rules) fsverity.Digest {
	b, err := loadAndBuild(t.Context(), s, img.Tree, rules)
	testkit.Check(t, err)
	_, err = Put(t.Context(), s, img.Image, rules, b)
	testkit.Check(t, err)
	return b.Digest
}

func wantLinks(t *testing.T, s *store.Store, want int) {
	t.Helper()
	if links, err := s.Pool().Images(); err != nil || len(links) != want {
		t.Fatalf("the pool links %d images, want %d: %v", len(links), want, err)
	}
}

func TestDamageIsFoundAndRepaired(t *testing.T) {
	s := storetest.Open(t, t.TempDir())
	img, v, p := storetest.Add(t, s, system()...), New(s), s.Pool()
	if err := v.Check(t.Context(), img); !errors.Is(err, view.ErrMissing) {
		t.Fatalf("before Add: %v", err)
	}
	plain, boot := putAs(t, s, img, Plain), putAs(t, s, img, Boot)
	if built, err := v.Add(t.Context(), &view.Image{Image: img.Image}); built || err != nil {
		t.Fatalf("adding what is there: built %v, %v", built, err)
	}
	replace := func(path string) error { return disk.WriteFile(path, []byte("damaged"), 0o644) }
	for name, damage := range map[string]func() error{
		"no ref":       func() error { return os.Remove(refPath(p, img.ID(), Plain)) },
		"wrong ref":    func() error { return ref{img.ID(), Plain, boot}.write(p) },
		"no link":      func() error { return p.UnlinkImage(plain) },
		"wrong link":   func() error { return disk.ReplaceSymlink(p.ObjectPath(boot), p.ImagePath(plain)) },
		"no object":    func() error { return os.Remove(p.ObjectPath(plain)) },
		"wrong object": func() error { return replace(p.ObjectPath(plain)) },
		"wrong boot":   func() error { return replace(p.ObjectPath(boot)) },
	} {
		testkit.Check(t, damage())
		if v.Check(t.Context(), img) == nil {
			t.Errorf("%s: not found", name)
		}
		testkit.Check(t, v.Repair(t.Context(), img))
		if err := v.Check(t.Context(), img); err != nil {
			t.Fatalf("%s: after the repair: %v", name, err)
		}
	}
}

func TestRetainAndReleaseTakeOnlyWhatIsUnwanted(t *testing.T) {
	s := storetest.Open(t, t.TempDir())
	// These two differ only in what the rules drop, so they share a composefs image.
	a, twin := storetest.Add(t, s, system()...), storetest.Add(t, s, append(system(), testkit.File("run/more", ""))...)
	if putAs(t, s, a, Plain) != putAs(t, s, twin, Plain) {
		t.Fatal("the twins differ")
	}
	putAs(t, s, a, Boot)
	foreign := testkit.Noise(1, 100)
	_, err := s.AddComposefsImage(t.Context(), bytes.NewReader(foreign), int64(len(foreign)))
	testkit.Check(t, err)

	for _, step := range []struct {
		wanted []*view.Image
		links  int
	}{{[]*view.Image{twin}, 3}, {nil, 2}} {
		if removed, err := New(s).Retain(t.Context(), step.wanted); removed != 1 || err != nil {
			t.Fatalf("removed %d, want 1: %v", removed, err)
		}
		wantLinks(t, s, step.links)
	}
	records, err := s.Records()
	testkit.Check(t, err)
	testkit.Check(t, Release(s, records))
	wantLinks(t, s, 2)
	testkit.Check(t, Release(s, nil))
	wantLinks(t, s, 1)
}

func TestOwnersSurviveLostRefs(t *testing.T) {
	s := storetest.Open(t, t.TempDir())
	img, other := storetest.Add(t, s, system()...), storetest.Add(t, s, testkit.File("a", "b"))
	boot := putAs(t, s, img, Boot)
	for range 2 {
		owners, err := New(s).Owners(t.Context(), boot.String(), []*image.Image{other.Image, img.Image})
		if err != nil || len(owners) != 1 || owners[0] != img.Image {
			t.Fatalf("the owners are %v, %v", owners, err)
		}
		testkit.Check(t, os.RemoveAll(refsDir(s.Pool())))
	}
}

func TestAddFailingAtAnyStepLeaksNothing(t *testing.T) {
	s := storetest.Open(t, t.TempDir())
	img, v := storetest.Add(t, s, system()...), New(s)
	for failAt, done := int64(1), false; !done; failAt++ {
		var step atomic.Int64
		restore := disk.InjectFaults(func(disk.Op, string) error {
			if step.Add(1) >= failAt {
				return syscall.EIO
			}
			return nil
		})
		_, err := v.Add(t.Context(), img)
		restore()
		if done = err == nil; failAt%2 == 0 || done {
			_, err = v.Add(t.Context(), img)
			testkit.Check(t, errors.Join(err, v.Check(t.Context(), img)))
		}
		testkit.Check(t, Release(s, nil))
		wantLinks(t, s, 0)
		if left, _ := filepath.Glob(refsDir(s.Pool()) + "/*"); left != nil {
			t.Fatalf("failing at step %d left %v", failAt, left)
		}
	}
}

func TestImpossibleDeviceIsUnfit(t *testing.T) {
	s := storetest.Open(t, t.TempDir())
	_, err := New(s).Add(t.Context(), storetest.Add(t, s, testkit.Special("dev/x", tar.TypeChar, 5000, 0)))
	if testkit.WantError(t, err, "/dev/x"); !errors.Is(err, view.ErrUnfit) {
		t.Errorf("got %v, want it unfit", err)
	}
}
