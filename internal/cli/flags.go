package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
)

// flagValue is a flag that is checked as it is parsed, so that a bad value is
// wrong usage.
type flagValue struct {
	kind, text string
	set        func(string) error
}

func (v *flagValue) Type() string   { return v.kind }
func (v *flagValue) String() string { return v.text }
func (v *flagValue) Set(s string) error {
	v.text = s
	return v.set(s)
}

// choice is a flag that takes one of a few words. The first is the default.
func choice(target *string, words ...string) *flagValue {
	*target = words[0]
	return &flagValue{kind: "WORD", text: words[0], set: func(s string) error {
		if !slices.Contains(words, s) {
			return fmt.Errorf("use one of %s", strings.Join(words, ", "))
		}
		*target = s
		return nil
	}}
}

func refFlag(target *image.Ref) *flagValue {
	return &flagValue{kind: "IMAGE", set: func(s string) error {
		*target = image.ParseRef(s)
		return nil
	}}
}

func platformFlag(cmd *cobra.Command, target *image.Platform) {
	cmd.Flags().Var(&flagValue{kind: "OS/ARCH", set: func(s string) (err error) {
		*target, err = image.ParsePlatform(s)
		return err
	}}, "platform", "choose this platform from an index (default this machine's)")
	cmd.Flags().Var(&flagValue{kind: "ARCH", set: func(s string) (err error) {
		if *target, err = image.ParsePlatform("linux/" + s); err != nil || strings.HasPrefix(s, "linux/") {
			return errors.New("give an architecture, such as arm64 or arm/v7")
		}
		return nil
	}}, "arch", "the same as --platform linux/ARCH")
	cmd.MarkFlagsMutuallyExclusive("platform", "arch")
}

// openFlags adds the flags of a command that reads any kind of reference.
func openFlags(cmd *cobra.Command, opts *engine.OpenOptions) {
	platformFlag(cmd, &opts.Platform)
	loginFlags(cmd, opts)
	policyFlag(cmd, &opts.Policy)
}

func notEmpty(value string) error {
	if value == "" {
		return errors.New("it is empty")
	}
	return nil
}

// addFlags adds the flags of a command that puts an image into the store.
func addFlags(cmd *cobra.Command, opts *engine.AddOptions) {
	tagFlag(cmd, &opts.Names)
	cmd.Flags().VarPF(&flagValue{kind: "bool", text: "true", set: func(s string) error {
		value, err := strconv.ParseBool(s)
		opts.KeepBlobs = &value
		return err
	}}, "keep-blobs", "", "keep the compressed layers, so that push and save are byte-perfect").NoOptDefVal = "true"
}

func tagFlag(cmd *cobra.Command, names *[]string) {
	cmd.Flags().VarP(&flagValue{kind: "NAME", set: func(s string) error {
		*names = append(*names, s)
		return image.CheckName(s)
	}}, "tag", "t", "name the image; may be repeated")
}

// outputFlag adds the required -o.
func outputFlag(cmd *cobra.Command, target *string, usage string) {
	cmd.Flags().StringVarP(target, "output", "o", "", usage)
	_ = cmd.MarkFlagRequired("output")
}

// claimStdout prepares for writing data to output. If that is standard output,
// the result goes to standard error instead.
func (a *app) claimStdout(output string) error {
	if path := image.ParseRef(output).Location; path != "-" && path != "/dev/stdout" {
		return nil
	}
	if isTerminal(os.Stdout) {
		return usagef("refusing to write binary data to a terminal: give a file, or use a pipe")
	}
	a.stdout = os.Stderr
	if a.quiet {
		a.stdout = io.Discard
	}
	return nil
}

// arguments requires the arguments that the command's Use names: WORD is one,
// [WORD] is optional, and WORD... is one or more.
func arguments(cmd *cobra.Command, args []string) error {
	var least, most int
	names := strings.Fields(cmd.Use)[1:]
	for i, name := range names {
		if strings.HasPrefix(strings.TrimPrefix(name, "["), "-") { // flags follow
			names = names[:i]
			break
		}
		if most++; !strings.HasPrefix(name, "[") {
			least++
		}
		if strings.Contains(name, "...") {
			most = len(args)
		}
	}
	switch {
	case len(args) < least:
		return fmt.Errorf("missing %s", strings.Join(names[len(args):least], " "))
	case len(args) > most:
		return fmt.Errorf("unexpected argument %q", args[most])
	}
	return nil
}
