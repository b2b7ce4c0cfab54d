package registry

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"time"

	"github.com/sheaf/sheaf/internal/progress"
)

const (
	maxBackoff = 15 * time.Second
	// maxRetryAfter is the longest pause that a server may ask for.
	maxRetryAfter = time.Minute
)

func transientStatus(status int) bool {
	return status == http.StatusRequestTimeout || status == http.StatusTooManyRequests ||
		status >= 500 && status != http.StatusNotImplemented
}

// IsTransient reports whether another attempt may not meet err.
func IsTransient(err error) bool {
	status, answered := errors.AsType[*StatusError](err)
	_, link := errors.AsType[linkError](err)
	return link || answered && transientStatus(status.Status)
}

// refusal returns err if it is an answer that another attempt would get too.
func refusal(err error) (*StatusError, bool) {
	status, answered := errors.AsType[*StatusError](err)
	return status, answered && !transientStatus(status.Status)
}

// retryAfter reads the header of that name, in seconds or as a date.
func retryAfter(header http.Header, now time.Time) time.Duration {
	value := header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil {
		return time.Duration(seconds) * time.Second
	}
	if when, err := http.ParseTime(value); err == nil {
		return max(when.Sub(now), 0)
	}
	return 0
}

// A backoff counts failures in a row.
type backoff struct {
	opts     *Options
	failures int
}

// next returns the pause before another attempt, or the error to give up with.
func (b *backoff) next(err error) (time.Duration, error) {
	if !IsTransient(err) {
		return 0, err
	}
	status, answered := errors.AsType[*StatusError](err)
	if b.failures >= b.opts.Retries {
		return 0, fmt.Errorf("%w (attempt %d); try again later", err, b.failures+1)
	}
	pause := min(b.opts.Backoff<<min(b.failures, 16), maxBackoff)
	// Jitter keeps a fleet that failed together from coming back together.
	pause += rand.N(pause/2 + 1)
	b.failures++
	if answered && status.retryAfter > maxRetryAfter {
		return 0, fmt.Errorf("%w; it asks to try again in %s", err, status.retryAfter.Round(time.Second))
	}
	if answered {
		pause += status.retryAfter
	}
	return pause, nil
}

// wait pauses after err and returns nil if another attempt is due.
func (b *backoff) wait(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	pause, final := b.next(err)
	if final != nil {
		return final
	}
	progress.Warnf(ctx, "%v; retrying in %s", err, pause.Round(100*time.Millisecond))
	select {
	case <-time.After(pause):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// retrying calls attempt until it succeeds or fails for good.
func (r *Repository) retrying(ctx context.Context, attempt func() error) error {
	b := backoff{opts: &r.client.opts}
	for {
		err := attempt()
		if err == nil {
			return nil
		}
		if err := b.wait(ctx, err); err != nil {
			return err
		}
	}
}
