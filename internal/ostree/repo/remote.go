package repo

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/ostree/gpg"
	"github.com/sheaf/sheaf/internal/ostree/keyfile"
)

// SystemPaths are where a host that ostree deployed keeps its repository.
var SystemPaths = []string{"/sysroot/ostree/repo", "/ostree/repo"}

// Where ostree looks for what all repositories, or the system's, share.
const (
	systemRemotes = "/etc/ostree/remotes.d"
	systemKeys    = "/usr/share/ostree/trusted.gpg.d"
)

// Remote is another repository to pull from.
type Remote struct {
	Name string `json:"name"`
	URL  string `json:"url"`

	config *keyfile.File
}

func remoteGroup(name string) string { return `remote "` + name + `"` }
func keyringFile(name string) string { return name + ".trustedkeys.gpg" }

// Option returns one of the remote's settings, or "".
func (rem Remote) Option(key string) string { return rem.config.Get(remoteGroup(rem.Name), key) }

// Flag returns one of the remote's boolean settings.
func (rem Remote) Flag(key string, fallback bool) (bool, error) {
	return rem.config.Bool(remoteGroup(rem.Name), key, fallback)
}

// Branches returns what a pull fetches when it is given no branch.
func (rem Remote) Branches() []string { return rem.config.List(remoteGroup(rem.Name), "branches") }

func (r *Repo) isSystem() bool {
	return slices.ContainsFunc(SystemPaths, func(path string) bool { return disk.SameFile(r.dir, path) })
}

// Remotes lists the remotes in the config, and for the system repository those
// in /etc/ostree/remotes.d too.
func (r *Repo) Remotes() ([]Remote, error) {
	config, err := r.readConfig()
	if err != nil {
		return nil, err
	}
	configs := []*keyfile.File{config}
	if files, _ := filepath.Glob(systemRemotes + "/*.conf"); r.isSystem() {
		for _, path := range files {
			data, err := os.ReadFile(path)
			if err == nil {
				config, err = keyfile.Parse(data)
			}
			if err != nil {
				return nil, fmt.Errorf("read %s: %w", path, err)
			}
			configs = append(configs, config)
		}
	}
	remotes := []Remote{}
	for _, config := range configs {
		for _, group := range config.Groups() {
			name := strings.TrimSuffix(strings.TrimPrefix(group, `remote "`), `"`)
			if remoteGroup(name) == group && remotePattern.MatchString(name) {
				remotes = append(remotes, Remote{name, config.Get(group, "url"), config})
			}
		}
	}
	return remotes, nil
}

// ErrNoRemote says that no remote has a given name.
var ErrNoRemote = errors.New("no such remote")

// Remote finds a remote by name.
func (r *Repo) Remote(name string) (Remote, error) {
	remotes, err := r.Remotes()
	if err != nil {
		return Remote{}, err
	}
	if i := slices.IndexFunc(remotes, func(rem Remote) bool { return rem.Name == name }); i >= 0 {
		return remotes[i], nil
	}
	return Remote{}, fmt.Errorf("%w %q; add it with sheaf ostree remote add", ErrNoRemote, name)
}

// NewRemote describes a remote to add.
type NewRemote struct {
	Name, URL string
	Branches  []string
	Options   map[string]string
	KeyFiles  []string // public keys to trust for it
	// If a remote of that name exists, Replace replaces it and Keep leaves it.
	Replace, Keep bool
}

// AddRemote writes a remote to the repository's config.
func (r *Repo) AddRemote(ctx context.Context, add NewRemote) error {
	err := r.editConfig(ctx, func(config *keyfile.File) error {
		if !remotePattern.MatchString(add.Name) {
			return errors.New("invalid name: use letters, digits, _, - and dots")
		}
		group := remoteGroup(add.Name)
		if _, err := r.Remote(add.Name); err == nil && add.Keep {
			return nil
		} else if err == nil && !add.Replace {
			return ErrRemoteExists
		}
		config.RemoveGroup(group)
		config.Set(group, "url", add.URL)
		if len(add.Branches) > 0 {
			config.Set(group, "branches", strings.Join(add.Branches, ";")+";")
		}
		for _, key := range slices.Sorted(maps.Keys(add.Options)) {
			if err := keyfile.CheckKey(key); err != nil {
				return err
			}
			config.Set(group, key, add.Options[key])
		}
		return r.importKeys(add.Name, add.KeyFiles)
	})
	if err != nil {
		return fmt.Errorf("add remote %q: %w", add.Name, err)
	}
	return nil
}

// DeleteRemote removes a remote and its keys. What was pulled from it stays.
func (r *Repo) DeleteRemote(ctx context.Context, name string) error {
	err := r.editConfig(ctx, func(config *keyfile.File) error {
		if !remotePattern.MatchString(name) || !slices.Contains(config.Groups(), remoteGroup(name)) {
			return fmt.Errorf("%w in %s", ErrNoRemote, r.path("config"))
		}
		config.RemoveGroup(remoteGroup(name))
		return nil
	})
	if err == nil {
		err = disk.Remove(r.path(keyringFile(name)))
	}
	if err != nil {
		return fmt.Errorf("delete remote %q: %w", name, err)
	}
	return nil
}

func (r *Repo) editConfig(ctx context.Context, edit func(*keyfile.File) error) error {
	lock, err := r.Lock(ctx, disk.Exclusive)
	if err != nil {
		return err
	}
	defer lock.Unlock()
	config, err := r.readConfig()
	if err != nil {
		return err
	}
	if err := edit(config); err != nil {
		return err
	}
	return r.writeFile("config", config.Bytes())
}

// ImportKeys adds the public keys in the given files to those trusted for a remote.
func (r *Repo) ImportKeys(ctx context.Context, remote string, files []string) error {
	return r.editConfig(ctx, func(*keyfile.File) error {
		if _, err := r.Remote(remote); err != nil {
			return err
		}
		return r.importKeys(remote, files)
	})
}

func (r *Repo) importKeys(remote string, files []string) error {
	if len(files) == 0 {
		return nil
	}
	var added gpg.Keyring
	for _, path := range files {
		if err := added.AddFile(path); err != nil {
			return err
		}
	}
	keys, err := added.Export()
	if err != nil {
		return err
	}
	if len(keys) == 0 {
		return fmt.Errorf("no key in %s", strings.Join(files, ", "))
	}
	held, err := r.ReadFile(keyringFile(remote), gpg.MaxKeyFile)
	if err != nil && !errors.Is(err, fs.ErrNotExist) || bytes.Contains(held, keys) {
		return err
	}
	return r.writeFile(keyringFile(remote), append(held, keys...))
}

// Keyring returns the keys trusted for a remote: its own keyring and gpgkeypath
// or, if it has neither, those that the system trusts for all.
func (r *Repo) Keyring(rem Remote) (*gpg.Keyring, error) {
	var ring gpg.Keyring
	held, err := r.ReadFile(keyringFile(rem.Name), gpg.MaxKeyFile)
	if err == nil {
		err = ring.Add(held)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("read keys %s: %w", r.path(keyringFile(rem.Name)), err)
	}
	paths := strings.FieldsFunc(rem.Option("gpgkeypath"), func(r rune) bool { return r == ';' || r == ',' })
	if err != nil && len(paths) == 0 {
		paths, _ = filepath.Glob(cmp.Or(os.Getenv("OSTREE_GPG_HOME"), systemKeys) + "/*")
		paths = slices.DeleteFunc(paths, func(path string) bool {
			name := filepath.Base(path)
			return name == "trustdb.gpg" || name == "secring.gpg" || filepath.Ext(name) != ".gpg" && filepath.Ext(name) != ".asc"
		})
	}
	for _, path := range paths {
		if err := ring.AddPath(path); err != nil {
			return nil, err
		}
	}
	return &ring, nil
}

// ErrRemoteExists says that a remote to be added is there already.
var ErrRemoteExists = errors.New("it exists")
