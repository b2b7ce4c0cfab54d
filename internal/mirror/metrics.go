package mirror

import (
	"bytes"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"

	"github.com/sheaf/sheaf/internal/transfer"
)

// metrics are counted since the mirror started.
type metrics struct {
	requests, failures, rebuildFailures, served, saved atomic.Int64

	mu     sync.Mutex
	images map[transfer.Route]int64
}

func (m *metrics) count(route transfer.Route, saved int64) {
	m.saved.Add(saved)
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.images == nil {
		m.images = map[transfer.Route]int64{}
	}
	m.images[route]++
}

// writeMetrics writes Prometheus's text format. No metric names an image.
func (m *Mirror) writeMetrics(w http.ResponseWriter) {
	var out bytes.Buffer
	describe := func(name, kind, help string) {
		fmt.Fprintf(&out, "# HELP sheaf_mirror_%s %s\n# TYPE sheaf_mirror_%[1]s %[3]s\n", name, help, kind)
	}
	_, cached := m.cache.list()
	for _, metric := range []struct {
		name, kind, help string
		value            int64
	}{
		{"requests_total", "counter", "Requests received.", m.metrics.requests.Load()},
		{"failed_requests_total", "counter", "Requests that failed because of the upstream or the mirror.", m.metrics.failures.Load()},
		{"rebuild_failures_total", "counter", "Layers that were downloaded because rebuilding them failed.", m.metrics.rebuildFailures.Load()},
		{"served_bytes_total", "counter", "Bytes of blobs sent to clients.", m.metrics.served.Load()},
		{"upstream_bytes_total", "counter", "Bytes received from upstream registries.", m.opts.Resolver.Client.Received()},
		{"saved_bytes_total", "counter", "Bytes by which deltas were smaller than the layers that they gave.", m.metrics.saved.Load()},
		{"cache_bytes", "gauge", "Size of the blobs in the cache.", cached},
	} {
		describe(metric.name, metric.kind, metric.help)
		fmt.Fprintf(&out, "sheaf_mirror_%s %d\n", metric.name, metric.value)
	}
	describe("images_total", "counter", "Images whose layers were asked for, by route.")
	m.metrics.mu.Lock()
	for _, route := range []transfer.Route{transfer.RouteNone, transfer.RouteLayers, transfer.RouteDelta, transfer.RouteChain, transfer.RouteChunked} {
		fmt.Fprintf(&out, "sheaf_mirror_images_total{route=%q} %d\n", route, m.metrics.images[route])
	}
	m.metrics.mu.Unlock()
	writeDocument(w, "text/plain; version=0.0.4; charset=utf-8", out.Bytes())
}
