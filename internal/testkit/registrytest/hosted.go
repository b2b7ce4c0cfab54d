package registrytest

import (
	"maps"
	"slices"
	"testing"
)

// Rules say how a Model departs from a plain registry without the referrers API.
type Rules struct {
	// Referrers turns on the referrers API.
	Referrers bool
	// IndexesNothing makes that API answer 200 with an empty list.
	IndexesNothing bool
	// NeedsSubject refuses, with 400, a manifest whose subject is missing, and a
	// request for such a subject's referrers.
	NeedsSubject bool
	// DeletesReferrers removes a manifest's referrers along with it.
	DeletesReferrers bool
	// ImmutableTags refuses to write a tag that exists, even with the same manifest.
	ImmutableTags bool
	// OnlyImageTypes refuses artifact, config and layer types that images do not use.
	OnlyImageTypes bool
	// ForbidsMissingTags answers 403 in place of 404 for a tag.
	ForbidsMissingTags bool
	// ReadsTagsAsDigests resolves the tag sha256-HEX to the manifest sha256:HEX.
	ReadsTagsAsDigests bool
	// Terse leaves out Content-Type, Content-Length and Docker-Content-Digest, and
	// answers 200 where the specification has 201.
	Terse bool
	// MaxRequest, if positive, answers 413 to a larger body.
	MaxRequest int64
}

// Hosted holds models of registries that tests cannot reach. Each has the
// behaviour that its documentation or its users' reports describe, and no more.
// docs/reference/registries.md lists them.
var Hosted = map[string]Rules{
	"Artifactory":              {ForbidsMissingTags: true},
	"ECR":                      {Referrers: true, ImmutableTags: true},
	"GitLab":                   {OnlyImageTypes: true, NeedsSubject: true},
	"Harbor":                   {Referrers: true, DeletesReferrers: true},
	"Quay":                     {Referrers: true, NeedsSubject: true},
	"immutable without an API": {ImmutableTags: true},
	"an API that is empty":     {Referrers: true, IndexesNothing: true},
	"tags read as digests":     {ReadsTagsAsDigests: true},
	"a terse, limiting proxy":  {Terse: true, MaxRequest: 100_000},
}

// EachHosted runs test against the registries of Each, and then every model.
func EachHosted(t *testing.T, test func(*testing.T, *Server)) {
	Each(t, test)
	for _, name := range slices.Sorted(maps.Keys(Hosted)) {
		t.Run(name, func(t *testing.T) { test(t, Serve(t, NewModel(Hosted[name]))) })
	}
}

// Rules returns the rules of a server that is a Model, and otherwise none.
func (s *Server) Rules() Rules {
	if model, ok := s.backend.(*Model); ok {
		return model.rules
	}
	return Rules{}
}
