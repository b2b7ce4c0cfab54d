package mirror

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"os/user"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/crypto/bcrypt"

	"github.com/sheaf/sheaf/internal/format/text"
)

// Access says who may have the images that the mirror gets with its own login.
// With the zero value it serves only its own machine: root and the user that it
// runs as get everything, and other users what the upstream gives to everybody.
type Access struct {
	// Users are further local users who get everything, by name or number.
	Users []string
	// Htpasswd is a file of NAME:BCRYPT-HASH lines. Every client then has to log in
	// over TLS, unless it has shown a certificate that the server has verified.
	Htpasswd string
	// Certificates says that every client has to show such a certificate, or log in.
	Certificates bool
	// Everyone gives everything to whoever can connect.
	Everyone bool
}

// A guard applies an Access.
type guard struct {
	Access
	uids   []uint32
	hashes map[string][]byte
	// accepted holds the SHA-256 of each login that has passed, since bcrypt is
	// meant to be slow, and checking lets only one be checked at a time.
	accepted sync.Map
	checking sync.Mutex
}

// UIDs returns the numbers of the local users who get everything.
func (a Access) UIDs() ([]uint32, error) {
	uids := []uint32{0, uint32(os.Geteuid())}
	for _, name := range a.Users {
		id := name
		if account, err := user.Lookup(name); err == nil {
			id = account.Uid
		}
		uid, err := strconv.ParseUint(id, 10, 32)
		if err != nil {
			return nil, fmt.Errorf("there is no user %q", name)
		}
		uids = append(uids, uint32(uid))
	}
	return uids, nil
}

func newGuard(access Access) (*guard, error) {
	uids, err := access.UIDs()
	if err != nil {
		return nil, err
	}
	g := &guard{Access: access, uids: uids}
	if access.Htpasswd == "" {
		return g, nil
	}
	raw, err := os.ReadFile(access.Htpasswd)
	if err == nil {
		g.hashes, err = parseHtpasswd(raw)
	}
	if err != nil {
		return nil, fmt.Errorf("read logins %s: %w", access.Htpasswd, err)
	}
	return g, nil
}

func parseHtpasswd(raw []byte) (map[string][]byte, error) {
	hashes := map[string][]byte{}
	for i, line := range strings.Split(string(text.Normalize(raw)), "\n") {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		name, hash, _ := strings.Cut(line, ":")
		if _, err := bcrypt.Cost([]byte(hash)); err != nil {
			return nil, fmt.Errorf("line %d is not a name and a bcrypt hash, as `htpasswd -B` writes them", i+1)
		}
		hashes[name] = []byte(hash)
	}
	if len(hashes) == 0 {
		return nil, errors.New("it holds no login")
	}
	return hashes, nil
}

func (g *guard) wantsLogin() bool { return g.hashes != nil }

// judge says whether a client may have everything, or refuses it altogether.
func (g *guard) judge(r *http.Request) (trusted bool, err error) {
	switch {
	case g.Everyone, g.Certificates && r.TLS != nil && len(r.TLS.VerifiedChains) > 0:
		return true, nil
	case g.wantsLogin():
		if name, password, ok := r.BasicAuth(); ok && r.TLS != nil && g.accepts(name, password) {
			return true, nil
		}
		return false, &refusal{http.StatusUnauthorized, "UNAUTHORIZED", "log in to the mirror, over TLS"}
	case g.Certificates:
		return false, &refusal{http.StatusForbidden, "DENIED", "the mirror wants a client certificate"}
	}
	peer, err := netip.ParseAddrPort(r.RemoteAddr)
	// A web page can have a name of its own point here, but cannot hide that name.
	if err != nil || !peer.Addr().IsLoopback() || !isLocalName(r.Host) {
		return false, &refusal{http.StatusForbidden, "DENIED", "the mirror serves only its own machine, as localhost or a loopback address"}
	}
	own, ok := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	if !ok {
		return false, nil
	}
	uid, err := socketOwner(peer, own.AddrPort())
	return err == nil && slices.Contains(g.uids, uid), nil
}

func isLocalName(hostPort string) bool {
	host := (&url.URL{Host: hostPort}).Hostname()
	address, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && address.IsLoopback()
}

func (g *guard) accepts(name, password string) bool {
	login := sha256.Sum256([]byte(name + ":" + password))
	if _, ok := g.accepted.Load(login); ok {
		return true
	}
	g.checking.Lock()
	defer g.checking.Unlock()
	// Another request may have brought the same login meanwhile.
	if _, ok := g.accepted.Load(login); !ok && bcrypt.CompareHashAndPassword(g.hashes[name], []byte(password)) != nil {
		return false
	}
	g.accepted.Store(login, true)
	return true
}
