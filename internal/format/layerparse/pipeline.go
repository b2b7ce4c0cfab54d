package layerparse

import (
	"context"
	"errors"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/format/layerparse/predictor"
	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/lz/zstd"
)

// job is a part on its way between a blob and a parse. Its memory is reused.
type job struct {
	record
	// history is the plain bytes before the part that its predictor may see.
	history []byte
	// encoded is the record as the parse has it, and packed the part as the blob has it.
	encoded, packed []byte

	own  predictor.Predictor
	zstd zstd.PartWriter

	done chan struct{}
}

// jobs spares a run of small layers the cost of allocating tables for each.
var jobs = sync.Pool{New: func() any { return new(job) }}

// errEnd says that there are no more parts.
var errEnd = errors.New("no more parts")

// stages are the steps that each part goes through.
type stages struct {
	// read fills in the next part, or returns errEnd after the last.
	read func(*job) error
	// predict codes its record. Several run at once, but chained parts take turns.
	predict func(*job, *predictor.Predictor) error
	// write sends the result on, in order.
	write func(*job) error
}

// pipeline takes parts through the stages with bounded memory.
type pipeline struct {
	stages
	group *errgroup.Group
	// idle holds the jobs that are free, nil for one that is not yet
	// allocated, and busy the others in order.
	idle, busy chan *job
	cores      chan struct{}

	// chain is the predictor of the chained parts, and turn is closed when
	// the latest of them is done with it.
	chain *predictor.Predictor
	turn  chan struct{}
}

// run returns once nothing reads or writes any more.
func (s stages) run(ctx context.Context, cores int) error {
	group, ctx := errgroup.WithContext(ctx)
	p := &pipeline{
		stages: s, group: group,
		idle: make(chan *job, cores+1), busy: make(chan *job, cores+1), cores: make(chan struct{}, cores),
	}
	for range cap(p.idle) {
		p.idle <- nil
	}
	group.Go(func() error { return p.drain(ctx) })
	group.Go(func() error {
		defer close(p.busy)
		return p.feed(ctx)
	})
	err := group.Wait()
	close(p.idle)
	for _, queue := range []chan *job{p.idle, p.busy} {
		for j := range queue {
			if j != nil {
				jobs.Put(j)
			}
		}
	}
	return err
}

func (p *pipeline) feed(ctx context.Context) error {
	var history []byte
	for {
		j, err := receive(ctx, p.idle)
		if err != nil {
			return err
		}
		if j == nil {
			j, _ = jobs.Get().(*job)
		}
		j.history = append(j.history[:0], history...)
		if err := p.read(j); err != nil {
			jobs.Put(j)
			if errors.Is(err, errEnd) {
				return nil
			}
			return err
		}
		if plain := j.part.Plain; j.part.Family == lz.Gzip {
			history = append(history[:0], plain[max(len(plain)-predictor.MaxHistory, 0):]...)
		}
		select {
		case p.cores <- struct{}{}:
			p.launch(ctx, j)
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// launch starts the prediction of j, for which the caller has taken a core.
func (p *pipeline) launch(ctx context.Context, j *job) {
	j.done = make(chan struct{})
	var turn chan struct{}
	model, done := &j.own, j.done
	if j.part.Chained {
		if p.chain == nil {
			p.chain = new(predictor.Predictor)
		}
		model, turn, p.turn = p.chain, p.turn, done
	}
	p.busy <- j
	p.group.Go(func() error {
		defer func() { <-p.cores }()
		if turn != nil {
			if _, err := receive(ctx, turn); err != nil {
				return err
			}
		}
		if !j.part.Chained {
			model.Start(j.history)
		}
		// After a failure done stays open, and those who wait see ctx end.
		if err := p.predict(j, model); err != nil {
			return err
		}
		close(done)
		return nil
	})
}

func (p *pipeline) drain(ctx context.Context) error {
	for j := range p.busy {
		if _, err := receive(ctx, j.done); err != nil {
			return err
		}
		if err := p.write(j); err != nil {
			return err
		}
		p.idle <- j
	}
	return nil
}

// receive takes from c unless ctx has ended.
func receive[T any](ctx context.Context, c <-chan T) (v T, err error) {
	if ctx.Err() == nil {
		select {
		case v = <-c:
			return v, nil
		case <-ctx.Done():
		}
	}
	return v, context.Cause(ctx)
}
