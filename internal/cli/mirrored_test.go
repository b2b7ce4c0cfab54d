package cli_test

import (
	"fmt"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

func TestEveryReaderGetsAroundAMirrorThatSpoilsBlobs(t *testing.T) {
	t.Parallel()
	machine, err := rt.NewMachine(t.TempDir())
	testkit.Check(t, err)
	s, mirror := site{rt.Serve(t, rt.InMemory()), machine, t}, rt.Serve(t, rt.InMemory())
	s.Write(t, rt.Conf, fmt.Sprintf("[[registry]]\nlocation = %q\ninsecure = true\nmirror = [{location = %q, insecure = true}]", s.Host, mirror.Host))
	for _, registry := range []*rt.Server{s.Server, mirror} {
		for _, n := range []int{1, 2} {
			registry.PutImage(t, "os", fmt.Sprint(n), fleetRelease(n))
		}
	}
	old, updated, published := "docker://"+s.Host+"/os:1", "docker://"+s.Host+"/os:2", "docker://"+s.Host+"/os:delta"
	for _, host := range []string{s.Host, mirror.Host} {
		s.sheaf("", "store", "delta", "create", "--tls-verify=false", old, updated, "docker://"+host+"/os:delta")
	}
	fleetRelease(1).WriteArchive(t, s.Path("1.tar"))
	mirror.Inject(rt.Corrupt(30).On("GET", "/blobs/"))
	for _, command := range [][]string{
		{"save", updated, "-o", "saved.tar"},
		{"export", updated, "-o", "files.tar"},
		{"copy", updated, "docker-archive:docker.tar"},
		{"diff", old, updated},
		{"delta", "create", old, updated, "update.delta"},
		{"delta", "apply", "--from", "1.tar", published, "applied.tar"},
	} {
		s.sheaf("is of no use", "store", command...)
	}
	s.sheaf(string(fleetRelease(2).Descriptor.Digest), "store", "load", "saved.tar")
}
