package store_test

import (
	"context"
	"errors"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/google/go-containerregistry/pkg/v1/random"
	"github.com/google/go-containerregistry/pkg/v1/validate"
	"github.com/sheaf/sheaf"

	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/example"
	"github.com/sheaf/sheaf/store"
)

func TestAnImageComesBackValidAndLeavesTheProcessAlone(t *testing.T) {
	defer example.Releases()()
	ctx, environment := t.Context(), os.Environ()
	s, img := withOld(ctx), example.Must(random.Image(10_000, 3))
	added := example.Must(s.Add(ctx, img, "random"))
	back := example.Must(s.Image(ctx, added.String()))
	testkit.Check(t, validate.Image(back))

	// The open image holds the store, so a prune cannot take it away.
	brief, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
	defer cancel()
	if _, err := s.Prune(brief, store.PruneOptions{All: true}); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("a prune beside an open image: %v", err)
	}
	testkit.Check(t, back.Close())
	if pruned := example.Must(s.Prune(ctx, store.PruneOptions{All: true})); len(pruned.Images) != 2 || !slices.Equal(environment, os.Environ()) {
		t.Errorf("pruned %+v, or the environment has changed", pruned)
	}
}

func TestThePolicyJudgesAnAddedImage(t *testing.T) {
	t.Chdir(t.TempDir())
	testkit.Check(t, os.WriteFile("policy.json", []byte(`{"default":[{"type":"reject"}]}`), 0o600))
	s := example.Must(store.Open("store", store.Options{Policy: "policy.json"}))
	if _, err := s.Add(t.Context(), example.Must(random.Image(100, 1)), "os"); !errors.Is(err, sheaf.ErrRefused) || len(example.Must(s.List(t.Context()))) > 0 {
		t.Errorf("got %v", err)
	}
}
