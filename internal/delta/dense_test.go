package delta

import (
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

func TestDenseEnvelope(t *testing.T) {
	text := testkit.Prose(1, 200_000)
	before, after := testkit.Tar(testkit.File("news.gz", testkit.Gzip(text))), testkit.Tar(testkit.File("news.gz", testkit.Gzip(text[9:])))
	old := ofLayers(t, sharedLayer, before)
	d := makeDelta(t, old, ofLayers(t, sharedLayer, after), CreateOptions{Format: FormatDense})
	if payload := d.manifest.Layers[2]; d.manifest.ArtifactType != "application/vnd.sheaf.delta.v1" ||
		payload.MediaType != "application/vnd.sheaf.delta.dense.v1" || payload.Size > int64(len(after)/10) {
		t.Errorf("got a %s with %+v", d.manifest.ArtifactType, payload)
	}
	wantRebuilt(t, d, Base{Image: old}, sharedLayer, after)
}
