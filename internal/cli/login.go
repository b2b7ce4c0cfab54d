package cli

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/sheaf/sheaf/internal/engine"
)

func init() {
	register(newLoginCommand)
	register(newLogoutCommand)
}

func newLoginCommand(a *app) *cobra.Command {
	var opts engine.OpenOptions
	var user, password string
	var fromStdin bool
	cmd := &cobra.Command{
		Use: "login REGISTRY", GroupID: groupImages, Args: arguments,
		Short: "Log in to a registry",
		Long: `Have a registry check a user name and password, and keep them where podman does,
which is lost at a reboot. REGISTRY may end in a namespace. For a host that
updates by itself, give --authfile /etc/ostree/auth.json.`,
		Example: `  sheaf login quay.io
  echo "$TOKEN" | sheaf login -u robot --password-stdin quay.io/example`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) (err error) {
			if creds := opts.Registry.Credentials; creds != "" {
				user, password, _ = strings.Cut(creds, ":")
			}
			switch {
			case fromStdin && user != "":
				var text []byte
				text, err = io.ReadAll(io.LimitReader(os.Stdin, maxPasswordSize))
				password = strings.TrimRight(string(text), "\r\n")
			case user != "" && password != "":
			case fromStdin || !isTerminal(os.Stdin):
				return usagef("give --username, and --password-stdin or --password")
			default:
				user, password, err = askForLogin(ctx, user, password)
			}
			if err != nil {
				return err
			}
			result, err := e.Login(ctx, args[0], user, password, opts)
			if err != nil {
				return err
			}
			return report(a, result, func(w io.Writer) {
				fmt.Fprintf(w, "Logged in to %s; the password is kept in %s\n", result.Registry, result.KeptIn)
			})
		}),
	}
	flags := cmd.Flags()
	flags.StringVarP(&user, "username", "u", "", "log in as this `USER`")
	flags.StringVarP(&password, "password", "p", "", "give the `PASSWORD` here, where other users can see it")
	flags.BoolVar(&fromStdin, "password-stdin", false, "read the password from standard input")
	loginFlags(cmd, &opts)
	flags.Lookup("authfile").Usage = "keep the login in this `FILE`"
	cmd.MarkFlagsMutuallyExclusive("password", "password-stdin", "creds")
	cmd.MarkFlagsMutuallyExclusive("username", "creds")
	return cmd
}

// maxPasswordSize leaves room for the key files that some registries take as passwords.
const maxPasswordSize = 1 << 20

// askForLogin asks on the terminal for whichever of the two is empty.
func askForLogin(ctx context.Context, user, password string) (string, string, error) {
	fd := int(os.Stdin.Fd())
	state, err := term.GetState(fd)
	if err != nil {
		return "", "", err
	}
	answered := make(chan error, 1)
	go func() { // A read of the terminal cannot be interrupted.
		var err error
		if user == "" {
			fmt.Fprint(os.Stderr, "Username: ")
			user, err = bufio.NewReader(os.Stdin).ReadString('\n')
		}
		if err == nil && password == "" {
			fmt.Fprint(os.Stderr, "Password: ")
			var typed []byte
			typed, err = term.ReadPassword(fd)
			password = string(typed)
			fmt.Fprintln(os.Stderr)
		}
		answered <- err
	}()
	select {
	case err := <-answered:
		return strings.TrimSpace(user), password, err
	case <-ctx.Done():
		_ = term.Restore(fd, state) // to turn the echo on again
		return "", "", context.Cause(ctx)
	}
}

func newLogoutCommand(a *app) *cobra.Command {
	var opts engine.OpenOptions
	var all bool
	cmd := &cobra.Command{
		Use: "logout [REGISTRY]", GroupID: groupImages, Args: arguments,
		Short:   "Remove the login for a registry",
		Example: `  sheaf logout quay.io`,
		RunE: a.run(func(ctx context.Context, e *engine.Engine, args []string) error {
			host := strings.Join(args, "")
			if all == (len(args) > 0) || !all && host == "" {
				return usagef("give either a registry or --all")
			}
			result, err := e.Logout(ctx, host, opts)
			if err != nil {
				return err
			}
			return report(a, result, func(w io.Writer) {
				for _, login := range result.Logins {
					fmt.Fprintf(w, "Removed the login for %s from %s\n", login.Registry, login.KeptIn)
				}
			})
		}),
	}
	cmd.Flags().BoolVarP(&all, "all", "a", false, "remove the logins for all registries")
	cmd.Flags().StringVar(&opts.Registry.AuthFile, "authfile", "", "remove it from this `FILE`")
	return cmd
}
