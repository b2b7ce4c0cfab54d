package engine

import (
	"context"
	"fmt"

	"github.com/sheaf/sheaf/internal/image/registry"
)

// Login has a registry check a password, and keeps it for later commands.
func (e *Engine) Login(ctx context.Context, host, user, password string, opts OpenOptions) (registry.Login, error) {
	return e.resolver(ctx, opts, "").Client.Login(ctx, host, user, password)
}

// LoggedOut lists the logins that were removed.
type LoggedOut struct {
	Logins []registry.Login `json:"logins"`
}

// Logout removes the login for a registry or, if host is empty, for all.
func (e *Engine) Logout(ctx context.Context, host string, opts OpenOptions) (LoggedOut, error) {
	removed, err := e.resolver(ctx, opts, "").Client.Logout(ctx, host)
	if err != nil {
		return LoggedOut{}, fmt.Errorf("log out: %w", err)
	}
	return LoggedOut{removed}, nil
}
