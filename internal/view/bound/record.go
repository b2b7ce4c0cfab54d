package bound

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/text"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/storepath"
)

// recordsDir has a file for each host image that binds any.
const (
	recordsDir    = storepath.State + "/bound"
	recordVersion = 1
)

// Binding is one bound image of a host.
type Binding struct {
	Name string `json:"name"`
	// Manifest is the image that was pulled for the name, if one has been.
	Manifest digest.Digest `json:"manifest,omitempty"`
}

type record struct {
	Version int       `json:"version"`
	Images  []Binding `json:"images"`
}

func recordName(host digest.Digest) string { return host.Encoded() + ".json" }

// Write records the bindings of a host image, atomically.
func Write(s *store.Store, host digest.Digest, bindings []Binding) error {
	raw, err := json.Marshal(record{recordVersion, bindings})
	if err != nil {
		return err
	}
	if err := disk.MkdirAll(s.Path(recordsDir), 0o700); err != nil {
		return err
	}
	if err := disk.WriteFile(s.Path(recordsDir, recordName(host)), append(raw, '\n'), 0o644); err != nil {
		return err
	}
	return errors.Join(disk.SyncDir(filepath.Dir(s.Path(recordsDir))), disk.SyncDir(s.Dir()))
}

func read(s *store.Store, host digest.Digest) ([]Binding, error) {
	path := s.Path(recordsDir, recordName(host))
	raw, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var r record
	if err := json.Unmarshal(text.Normalize(raw), &r); err != nil || r.Version != recordVersion {
		return nil, fmt.Errorf("%s is damaged or from a newer sheaf; pull image %s again", path, image.Short(host))
	}
	return r.Images, nil
}

// Link is a binding of a host in the store. Its Manifest is in the store too,
// or else empty.
type Link struct {
	Binding
	Host store.Record
	// standIn says that the host's record does not have Manifest yet.
	standIn bool
}

// Links returns the bindings of hosts. For a name that has not been pulled for
// its host, as after an update by delta, an image that has that name in the
// store stands in, or else the one that another host has.
func Links(s *store.Store, hosts []store.Record) ([]Link, error) {
	records, err := s.Records()
	if err != nil {
		return nil, err
	}
	present := func(d digest.Digest) bool {
		return slices.ContainsFunc(records, func(r store.Record) bool { return r.Digest() == d })
	}
	var links []Link
	standIns := map[string]digest.Digest{}
	for _, r := range records {
		isHost := slices.ContainsFunc(hosts, func(h store.Record) bool { return h.Digest() == r.Digest() })
		bindings, err := read(s, r.Digest())
		if err != nil && isHost {
			return nil, err
		}
		for _, b := range bindings {
			if present(b.Manifest) {
				standIns[b.Name] = b.Manifest
			} else {
				b.Manifest = ""
			}
			if isHost {
				links = append(links, Link{Binding: b, Host: r})
			}
		}
	}
	for i, l := range links {
		if l.Manifest != "" {
			continue
		}
		links[i].Manifest = standIns[l.Name]
		if named, err := s.Lookup(l.Name); err == nil {
			links[i].Manifest = named.Digest()
		}
		links[i].standIn = links[i].Manifest != ""
	}
	return links, nil
}

// Pins returns the pins that hosts hold on their bound images.
func Pins(s *store.Store, hosts []store.Record) (pins []store.Pin, err error) {
	links, err := Links(s, hosts)
	for _, l := range links {
		if l.Manifest != "" {
			pins = append(pins, store.Pin{Manifest: l.Manifest, Holder: "host image " + l.Host.String()})
		}
	}
	return pins, err
}

// WithImages returns hosts and their bound images. A bound image has the name
// by which its host asks for it, unless another image has that name already; of
// several hosts, the one that came last decides.
func WithImages(s *store.Store, hosts []store.Record) ([]store.Record, error) {
	links, err := Links(s, hosts)
	if err != nil {
		return nil, err
	}
	all := slices.Clone(hosts)
	for _, l := range slices.Backward(links) {
		if l.Manifest == "" {
			continue
		}
		i := slices.IndexFunc(all, func(r store.Record) bool { return r.Digest() == l.Manifest })
		if i < 0 {
			r, err := s.Lookup(string(l.Manifest))
			if err != nil {
				return nil, err
			}
			i, all = len(all), append(all, r)
		}
		if !slices.ContainsFunc(all, func(r store.Record) bool { return slices.Contains(r.Names, l.Name) }) {
			all[i].Names = append(slices.Clip(all[i].Names), l.Name)
		}
	}
	return all, nil
}

// Settle records the stand-ins of hosts, which then no longer depend on a name
// or on another host.
func Settle(s *store.Store, hosts []store.Record) error {
	links, err := Links(s, hosts)
	if err != nil {
		return err
	}
	for _, host := range hosts {
		var bindings []Binding
		changed := false
		for _, l := range links {
			if l.Host.Digest() == host.Digest() {
				bindings, changed = append(bindings, l.Binding), changed || l.standIn
			}
		}
		if changed {
			if err := Write(s, host.Digest(), bindings); err != nil {
				return err
			}
		}
	}
	return nil
}

// Retain removes the records of all hosts but the kept. The caller holds the
// store exclusively.
func Retain(s *store.Store, kept []store.Record) error {
	files, _ := os.ReadDir(s.Path(recordsDir))
	for _, file := range files {
		if !slices.ContainsFunc(kept, func(r store.Record) bool { return recordName(r.Digest()) == file.Name() }) {
			if err := disk.Remove(s.Path(recordsDir, file.Name())); err != nil {
				return err
			}
		}
	}
	return nil
}
