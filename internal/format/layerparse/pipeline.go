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

	zstd zstd.PartWriter
	done chan struct{}
}

// The pools spare a run of small layers the cost of allocating tables for each.
var (
	jobs       = sync.Pool{New: func() any { return new(job) }}
	predictors = sync.Pool{New: func() any { return new(predictor.Predictor) }}
)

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
	// idle holds the jobs that are free, and busy the others in order.
	idle, busy chan *job
	// cores holds a predictor for each core that is free.
	cores chan *predictor.Predictor
	// chain is the predictor of the chained parts, and turn is closed when
	// the latest of them is done with it.
	chain *predictor.Predictor
	turn  chan struct{}
}

// run returns once nothing reads or writes any more.
func (s stages) run(ctx context.Context, cores int) error {
	group, ctx := errgroup.WithContext(ctx)
	p := &pipeline{stages: s, group: group, busy: make(chan *job, cores+1)}
	var giveBackJobs, giveBackPredictors func()
	p.idle, giveBackJobs = borrow[job](&jobs, cores+1)
	defer giveBackJobs()
	p.cores, giveBackPredictors = borrow[predictor.Predictor](&predictors, cores)
	defer giveBackPredictors()
	group.Go(func() error { return p.drain(ctx) })
	group.Go(func() error {
		defer close(p.busy)
		return p.feed(ctx)
	})
	return group.Wait()
}

// borrow returns a channel full of n things from a pool.
func borrow[T any](pool *sync.Pool, n int) (free chan *T, giveBack func()) {
	free, all := make(chan *T, n), make([]*T, n)
	for i := range all {
		all[i], _ = pool.Get().(*T)
		free <- all[i]
	}
	return free, func() {
		for _, v := range all {
			pool.Put(v)
		}
	}
}

func (p *pipeline) feed(ctx context.Context) error {
	var history []byte
	for {
		j, err := receive(ctx, p.idle)
		if err != nil {
			return err
		}
		j.history = append(j.history[:0], history...)
		if err := p.read(j); errors.Is(err, errEnd) {
			return nil
		} else if err != nil {
			return err
		}
		if plain := j.part.Plain; j.part.Family == lz.Gzip {
			history = append(history[:0], plain[max(len(plain)-predictor.MaxHistory, 0):]...)
		}
		core, err := receive(ctx, p.cores)
		if err != nil {
			return err
		}
		p.launch(ctx, j, core)
	}
}

// launch starts the prediction of j on a core, which it then frees.
func (p *pipeline) launch(ctx context.Context, j *job, core *predictor.Predictor) {
	j.done = make(chan struct{})
	var turn chan struct{}
	model, done := core, j.done
	if j.part.Chained {
		if p.chain == nil {
			p.chain = new(predictor.Predictor)
		}
		model, turn, p.turn = p.chain, p.turn, done
	}
	p.busy <- j
	p.group.Go(func() error {
		defer func() { p.cores <- core }()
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
