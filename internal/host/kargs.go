package host

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/progress"
)

// maxCmdline is what x86 and arm64 kernels take, less room for what a boot loader
// and a trial add. They cut a longer line short without a word.
const maxCmdline = 2048 - 256

// CheckArgs refuses what would not stay one kernel argument, or would name a root.
func CheckArgs(args ...bls.Arg) error {
	if i := slices.IndexFunc(args, namesRoot); i >= 0 {
		return fmt.Errorf("%.80q names a root filesystem, which only sheaf may do", args[i])
	}
	_, err := bls.Join(args...)
	return err
}

func namesRoot(arg bls.Arg) bool {
	key, _ := arg.Split()
	return key == "composefs" || key == "composefs.digest" || key == "ostree"
}

func namesDevice(arg bls.Arg) bool { return strings.HasPrefix(string(arg), "root=") }

// argsOf returns the arguments of a line that has been parsed before, without its root.
func argsOf(line bls.Cmdline) []bls.Arg {
	args, _ := line.Args()
	return slices.DeleteFunc(args, namesRoot)
}

// machineArgs returns the arguments of e that its image did not ask for.
func (h *Host) machineArgs(ctx context.Context, e *entry) ([]bls.Arg, error) {
	if e.notes.Sealed != "" {
		return e.notes.MachineArgs, nil
	}
	asked := e.notes.ImageArgs
	if e.notes.Version == 0 {
		var err error
		if asked, err = h.askedByFirstRelease(ctx, e); ctx.Err() != nil {
			return nil, context.Cause(ctx)
		} else if err != nil {
			// Switching is how a host gets away from a damaged deployment.
			progress.Warnf(ctx, "all kernel arguments are kept, since those of the old image cannot be told: %v", err)
		}
	}
	args := argsOf(e.Options)
	for _, arg := range asked {
		if i := slices.Index(args, arg); i >= 0 {
			args = slices.Delete(args, i, i+1)
		}
	}
	return args, nil
}

// changeArgs applies the request to the machine's arguments. Doing so twice
// changes nothing more, so that a script may ask for the same every night.
func (d *deployment) changeArgs(ctx context.Context, asked []askedArg) error {
	args := slices.Clone(d.machine.args)
	for _, unwanted := range d.DeleteArgs {
		before := len(args)
		if args = slices.DeleteFunc(args, func(arg bls.Arg) bool { return arg == unwanted }); len(args) == before {
			args = slices.DeleteFunc(args, func(arg bls.Arg) bool { return hasKey(arg, unwanted) })
		}
		if i := slices.IndexFunc(asked, func(a askedArg) bool { return a.arg == unwanted || hasKey(a.arg, unwanted) }); i >= 0 {
			progress.Warnf(ctx, "kernel argument %q stays, since the image asks for it in %q", asked[i].arg, asked[i].file)
		} else if len(args) == before {
			progress.Warnf(ctx, "there is no kernel argument %q to delete", unwanted)
		}
	}
	// Arguments may come in groups, such as hugepagesz= and hugepages=, so those
	// that are added together stay together, even if some of them are there.
	if !containsRun(args, d.AddArgs) {
		args = append(args, d.AddArgs...)
	}
	if d.boot.ownInitramfs && !slices.ContainsFunc(args, namesDevice) {
		return errors.New("the kernel arguments would have no root=, which sheaf-init needs")
	}
	d.machine.args = args
	for _, a := range asked {
		d.imageArgs = append(d.imageArgs, a.arg)
	}
	return nil
}

// hasKey compares as the kernel does, for which dashes and underscores are alike.
func hasKey(arg, key bls.Arg) bool {
	own, _ := arg.Split()
	return strings.ReplaceAll(own, "-", "_") == strings.ReplaceAll(string(key), "-", "_")
}

func containsRun(args, run []bls.Arg) bool {
	for i := 0; i+len(run) <= len(args); i++ {
		if slices.Equal(args[i:i+len(run)], run) {
			return true
		}
	}
	return false
}

// joinArgs makes a command line of root and args. The root goes first, where a
// "--" among the others cannot hand it to init.
func joinArgs(root bls.Root, args []bls.Arg) (bls.Cmdline, error) {
	line, err := bls.Join(append([]bls.Arg{root.Arg()}, args...)...)
	if err == nil && len(line) > maxCmdline {
		return "", fmt.Errorf("the kernel command line has %d bytes, and may have %d", len(line), maxCmdline)
	}
	return line, err
}
