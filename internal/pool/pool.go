// Package pool owns the one copy of every file: objects named by their
// fs-verity digest, and for each layer a splitstream that replays its tar byte
// for byte. It is laid out as a composefs-rs repository.
//
//	meta.json         version and algorithm
//	objects/xx/rest   file bodies, splitstreams and composefs images
//	streams/NAME      symlink to a splitstream
//	streams/refs/     the roots, for other tools that collect garbage here
//	images/DIGEST     symlink to a composefs image
//
// A name here is a promise: an object appears only once its content is durable,
// and a link only once all that it reaches is. Txn keeps that order. The caller
// holds the store's lock.
package pool

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/format/text"
)

// The parts of a pool.
const (
	metaFile   = "meta.json"
	objectsDir = "objects"
	streamsDir = "streams"
	imagesDir  = "images"
	refsDir    = "streams/refs"
	ownRefsDir = "streams/refs/sheaf"
)

const (
	formatVersion = 1
	erofsFeature  = "v1_erofs"
)

type meta struct {
	Version   int    `json:"version"`
	Algorithm string `json:"algorithm"`
	Features  struct {
		Compatible         []string `json:"compatible"`
		ReadOnlyCompatible []string `json:"read-only-compatible"`
		Incompatible       []string `json:"incompatible"`
	} `json:"features"`
	EROFSFormats struct {
		Default int `json:"default"`
	} `json:"erofs_formats"`
}

// Pool is an open pool. It is safe for concurrent use.
type Pool struct {
	dir       string
	algorithm fsverity.Algorithm
}

// Init makes a pool in dir, unless there is one. It is idempotent, and durable.
func Init(dir string, algorithm fsverity.Algorithm) error {
	// Objects are readable by all, as composefs has them; the directory keeps
	// an image's private files private.
	for _, sub := range []string{"", objectsDir, imagesDir, ownRefsDir} {
		if err := disk.MkdirAll(filepath.Join(dir, sub), 0o700); err != nil {
			return err
		}
	}
	path := filepath.Join(dir, metaFile)
	if _, err := os.Stat(path); err == nil {
		return nil
	}
	m := meta{Version: formatVersion, Algorithm: fmt.Sprintf("fsverity-%s-%d", algorithm, fsverity.LogBlockSize)}
	m.Features.Compatible, m.Features.Incompatible = []string{}, []string{}
	m.Features.ReadOnlyCompatible, m.EROFSFormats.Default = []string{erofsFeature}, 1
	raw, err := json.Marshal(m)
	if err != nil {
		return err
	}
	return disk.WriteFile(path, append(raw, '\n'), 0o644)
}

// Open opens the pool in dir.
func Open(dir string) (*Pool, error) {
	path := filepath.Join(dir, metaFile)
	raw, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var m meta
	if err := json.Unmarshal(text.Normalize(raw), &m); err != nil {
		return nil, fmt.Errorf("parse %s: %w", path, err)
	}
	unknown := slices.DeleteFunc(slices.Concat(m.Features.Incompatible, m.Features.ReadOnlyCompatible), func(f string) bool { return f == erofsFeature })
	if m.Version != formatVersion || len(unknown) > 0 {
		return nil, fmt.Errorf("%s has version %d and features %q, which this sheaf does not know; upgrade sheaf", path, m.Version, unknown)
	}
	name := strings.TrimSuffix(strings.TrimPrefix(m.Algorithm, "fsverity-"), fmt.Sprintf("-%d", fsverity.LogBlockSize))
	algorithm, err := fsverity.ParseAlgorithm(name)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return &Pool{dir: dir, algorithm: algorithm}, nil
}

// Dir is the pool's directory.
func (p *Pool) Dir() string { return p.dir }

// ObjectsDir is what a composefs mount takes as its data layer.
func (p *Pool) ObjectsDir() string { return p.dir + "/" + objectsDir }

// Algorithm is the hash that names the pool's objects.
func (p *Pool) Algorithm() fsverity.Algorithm { return p.algorithm }

// ObjectPath is where the object d is, if the pool has it.
func (p *Pool) ObjectPath(d fsverity.Digest) string {
	return p.dir + "/" + objectsDir + "/" + d.ObjectName()
}
