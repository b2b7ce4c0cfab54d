package pull

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sheaf/sheaf/internal/testkit"
)

func TestStalledTransferTimesOut(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = w.Write([]byte("start"))
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	}))
	defer server.Close()
	base, _ := url.Parse(server.URL)
	f := fetcher{base: base, client: server.Client(), stall: 50 * time.Millisecond, bytes: new(atomic.Int64)}
	_, err := f.readAll(t.Context(), "summary", 100)
	testkit.WantError(t, err, "/summary", "nothing came")
}
