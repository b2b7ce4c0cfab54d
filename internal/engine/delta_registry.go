package engine

import (
	"context"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/transfer"
)

func (e *Engine) openRegistryDelta(ctx context.Context, ref image.Ref, opts OpenOptions) (*delta.Delta, error) {
	policy, err := trust.LoadPolicy(opts.Policy)
	if err != nil {
		return nil, err
	}
	client := e.registryClient(opts)
	d, err := transfer.OpenDelta(ctx, client, ref.String(), policy)
	if err != nil {
		_ = client.Close()
		return nil, err
	}
	d.OnClose(client)
	return d, nil
}

func (e *Engine) putRegistryDelta(ctx context.Context, d *delta.Delta, ref image.Ref, opts OpenOptions) error {
	client := e.registryClient(opts)
	defer client.Close()
	pushed, err := transfer.PushDelta(ctx, client, d, ref.String())
	if err == nil {
		progress.Infof(ctx, "pushed %s", pushed.Destination)
	}
	return err
}
