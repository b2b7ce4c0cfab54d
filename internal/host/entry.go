package host

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/format/bls"
)

// entry is a boot entry of one of the store's deployments.
type entry struct {
	// File has the options that stay, without those of a trial.
	bls.File
	root  bls.Root
	tries bls.Tries
	notes notes
}

// notes are what sheaf knows of an entry beyond what a boot loader reads. They
// are a comment in it, so that both change in one step.
type notes struct {
	// Version is 0 in an entry of the first release, which has no notes.
	Version int `json:"version"`
	// ImageArgs are the arguments that the image asked for. The others are the
	// machine's, whether sheaf or an administrator wrote them.
	ImageArgs []bls.Arg `json:"image_args,omitempty"`
	// TrialArgs come before the options until the entry is known to be good.
	TrialArgs bls.Cmdline `json:"trial_args,omitempty"`
	Pinned    bool        `json:"pinned,omitempty"`
	// DeviceTree is the machine's choice of one.
	DeviceTree DeviceTree `json:"devicetree,omitempty"`
	// Sealed is the command line in a unified kernel image. Its entry has no
	// options, so the machine's wait in MachineArgs for an image that is not sealed.
	Sealed      bls.Cmdline `json:"sealed,omitempty"`
	MachineArgs []bls.Arg   `json:"machine_args,omitempty"`
}

const (
	notesVersion = 1
	notesPrefix  = "sheaf {"
)

func readEntry(path string) (*entry, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	e := &entry{File: bls.File{Name: filepath.Base(path)}}
	if e.Entry, err = bls.Parse(f); err != nil {
		return nil, err
	}
	_, e.tries = bls.CutCounter(e.Name)
	if i := slices.IndexFunc(e.Comments, func(c string) bool { return strings.HasPrefix(c, notesPrefix) }); i >= 0 {
		if json.Unmarshal([]byte(e.Comments[i][len(notesPrefix)-1:]), &e.notes) != nil {
			return nil, fmt.Errorf("the comment that starts with %q is damaged", notesPrefix)
		}
		e.Comments = slices.Delete(e.Comments, i, i+1)
	}
	if e.notes.TrialArgs != "" {
		e.Options = bls.Cmdline(strings.Replace(string(e.Options), string(e.notes.TrialArgs)+" ", "", 1))
	}
	e.root, err = rootOf(e.cmdline())
	return e, err
}

// marshal returns the text of e under a sort key.
func (e *entry) marshal(sortKey string) ([]byte, error) {
	written := *e.Entry
	written.SortKey = sortKey
	if e.notes.TrialArgs != "" {
		written.Options = e.cmdline()
	}
	raw, err := json.Marshal(e.notes)
	if err != nil {
		return nil, err
	}
	if string(raw) != `{"version":0}` {
		written.Comments = append(slices.Clone(e.Comments), notesPrefix+string(raw[1:]))
	}
	return written.Marshal()
}

// cmdline is what the kernel gets.
func (e *entry) cmdline() bls.Cmdline {
	if e.notes.TrialArgs != "" {
		return e.notes.TrialArgs + " " + e.Options
	}
	return cmp.Or(e.Options, e.notes.Sealed)
}

// proven reports whether e is not, or no longer, on trial.
func (e *entry) proven() bool { return e.tries == bls.Uncounted }

// same reports whether two entries start the same system in the same way.
func (e *entry) same(other *entry) bool {
	return other != nil && e.Linux == other.Linux && e.EFI == other.EFI && e.Options == other.Options && slices.Equal(e.Other, other.Other)
}

// kernelDirs names the directories of ours from which e loads files. The first
// has its kernel.
func (e *entry) kernelDirs() (names []string) {
	files := append([]string{e.Linux, e.EFI, e.UKI}, e.Initrd...)
	for _, field := range e.Other {
		files = append(files, strings.Fields(field.Value)...)
	}
	for _, file := range files {
		if name := path.Base(path.Dir(file)); kernelName.MatchString(name) && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}

// written reports whether a path in an entry is the one that sheaf gives a file.
func written(loaderPath, file string) bool {
	return path.Base(loaderPath) == file && kernelName.MatchString(path.Base(path.Dir(loaderPath)))
}
