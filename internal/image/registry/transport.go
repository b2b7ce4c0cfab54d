package registry

import (
	"context"
	"crypto/tls"
	"errors"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"go.podman.io/image/v5/pkg/tlsclientconfig"
	"go.podman.io/storage/pkg/configfile"
	"go.podman.io/storage/pkg/unshare"
)

// newTransport speaks HTTP/1.1 only. Blobs then download over connections of
// their own, and a stall or a slow reader on one leaves the others alone.
func (c *Client) newTransport(domain string, insecure bool, stall time.Duration) (*http.Transport, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12, InsecureSkipVerify: insecure}
	dir, err := c.certDir(domain)
	if err == nil && dir != "" {
		err = tlsclientconfig.SetupCertificates(dir, config)
	}
	if err != nil {
		return nil, err
	}
	dialer := &net.Dialer{Timeout: c.opts.StallTimeout}
	transport := &http.Transport{
		Proxy: http.ProxyFromEnvironment,
		DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := dialer.DialContext(ctx, network, address)
			if err != nil {
				return nil, err
			}
			return c.meter.wrap(conn, stall), nil
		},
		TLSClientConfig:     config,
		DisableCompression:  true,
		MaxIdleConnsPerHost: 16,
		IdleConnTimeout:     stall / 2,
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.transports = append(c.transports, transport)
	return transport, nil
}

// certDir returns the directory with domain's certificates, or "".
func (c *Client) certDir(domain string) (string, error) {
	if c.opts.CertDir != "" {
		_, err := os.Stat(c.opts.CertDir)
		return c.opts.CertDir, err
	}
	roots, err := certRoots(unshare.GetRootlessUID())
	for _, root := range roots {
		dir := filepath.Join(root, domain)
		if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) {
			return dir, err
		}
	}
	return "", err
}

// certRoots lists a user's certs.d directories, in the order of containers-certs.d(5).
func certRoots(uid int) ([]string, error) {
	if root := os.Getenv(CertsVariable); root != "" {
		return []string{root}, nil
	}
	paths, err := configfile.GetSearchPaths(&configfile.File{Name: "certs", Extension: "d", DoNotUseExtensionForConfigName: true, UserId: uid})
	return append(paths.DropInDirectories, "/etc/docker/certs.d"), err
}
