package cli

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/sheaf/sheaf/internal/engine"
)

func init() {
	registerUnder("host", newHostConfirmCommand)
	registerUnder("host", newHostCheckBootCommand)
}

func newHostConfirmCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "confirm", Args: arguments,
		Short: "Take the running deployment for good, whatever its health checks say",
		Long: `End the trial of the running deployment, so that the host no longer falls back
from it. A boot that reaches boot-complete.target is confirmed without this.`,
		Example: "  sheaf host confirm",
		RunE: a.runHost(func(ctx context.Context, e *engine.Engine, _ []string) (engine.HostResult, error) {
			return e.HostConfirm(ctx)
		}),
	}
}

func newHostCheckBootCommand(a *app) *cobra.Command {
	var timeout time.Duration
	cmd := &cobra.Command{
		Use: "check-boot", Args: arguments,
		Short: "Confirm this boot once it is complete, or reboot to fall back",
		Long: `Wait for boot-complete.target, and confirm the running deployment. If the target
fails or does not come in time, and the deployment is on trial, reboot.
sheaf-check-boot.service runs this in the first boots of each new deployment.`,
		Example: "  sheaf host check-boot --timeout 5m",
		PreRunE: func(*cobra.Command, []string) error {
			if timeout <= 0 {
				return usagef("--timeout must be more than 0")
			}
			return nil
		},
		RunE: a.runHost(func(ctx context.Context, e *engine.Engine, _ []string) (engine.HostResult, error) {
			return e.HostCheckBoot(ctx, timeout)
		}),
	}
	cmd.Flags().DurationVar(&timeout, "timeout", 10*time.Minute, "take the boot for failed after this `DURATION`")
	return cmd
}
