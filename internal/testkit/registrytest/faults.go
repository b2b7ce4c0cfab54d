package registrytest

import (
	"bytes"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// On limits f to requests whose "METHOD PATH" contains every one of parts.
func (f Fault) On(parts ...string) Fault {
	return f.when(func(r *http.Request) bool { return containsAll(requestLine(r), parts) })
}

// Times limits f to the first n requests that reach it.
func (f Fault) Times(n int64) Fault {
	var seen atomic.Int64
	return f.when(func(*http.Request) bool { return seen.Add(1) <= n })
}

func (f Fault) when(applies func(*http.Request) bool) Fault {
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if applies(r) {
			f(w, r, next)
		} else {
			next.ServeHTTP(w, r)
		}
	}
}

// Answer replies with a status, and header names and values in turn.
func Answer(status int, header ...string) Fault {
	return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		for i := 0; i < len(header); i += 2 {
			w.Header().Set(header[i], header[i+1])
		}
		w.WriteHeader(status)
	}
}

// Redirect sends the client to the same path on another server, with a query
// like the one that object storage wants.
func Redirect(to *Server) Fault {
	return func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		http.Redirect(w, r, to.HTTP.URL+r.URL.Path+"?signature=presigned", http.StatusTemporaryRedirect)
	}
}

// IgnoreRange answers range requests with whole blobs.
func IgnoreRange() Fault {
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		r.Header.Del("Range")
		next.ServeHTTP(w, r)
	}
}

// Drop breaks the connection after n bytes of a body.
func Drop(n int) Fault { return cut(n, func(*http.Request) {}) }

// Stall falls silent after n bytes of a body, until the client gives up.
func Stall(n int) Fault { return cut(n, func(r *http.Request) { <-r.Context().Done() }) }

func cut(n int, before func(*http.Request)) Fault {
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		left := n
		next.ServeHTTP(bodyFilter{w, func(body []byte) (int, error) {
			if len(body) <= left {
				left -= len(body)
				return w.Write(body)
			}
			_, _ = w.Write(body[:left])
			_ = http.NewResponseController(w).Flush()
			before(r)
			panic(http.ErrAbortHandler)
		}}, r)
	}
}

// Corrupt inverts the byte at offset in a body.
func Corrupt(offset int) Fault {
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		at := offset
		next.ServeHTTP(bodyFilter{w, func(body []byte) (int, error) {
			if at >= 0 && at < len(body) {
				body = bytes.Clone(body)
				body[at] ^= 0xff
			}
			at -= len(body)
			return w.Write(body)
		}}, r)
	}
}

// Throttle shares one link of the given speed between all responses.
func Throttle(bytesPerSecond int64) Fault {
	var mu sync.Mutex
	var free time.Time
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		next.ServeHTTP(bodyFilter{w, func(body []byte) (int, error) {
			mu.Lock()
			// A timer that fires late must not slow the link down.
			if idle := time.Now().Add(-10 * time.Millisecond); free.Before(idle) {
				free = idle
			}
			free = free.Add(time.Duration(int64(len(body)) * int64(time.Second) / bytesPerSecond))
			pause := time.Until(free)
			mu.Unlock()
			time.Sleep(pause)
			return w.Write(body)
		}}, r)
	}
}
