package registry

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"oras.land/oras-go/v2/registry/remote/auth"
	"oras.land/oras-go/v2/registry/remote/errcode"
)

const maxErrorSize = 8 << 10

var errDowngrade = errors.New("the registry sent the request on to plain HTTP; use --tls-verify=false to allow that")

// A StatusError is an answer that the request did not want. For a 404 it is
// an fs.ErrNotExist.
type StatusError struct {
	Status     int
	message    string
	retryAfter time.Duration
}

func (e *StatusError) Error() string { return e.message }

// Is implements errors.Is.
func (e *StatusError) Is(target error) bool {
	return target == fs.ErrNotExist && e.Status == http.StatusNotFound
}

// A linkError is a failure of the network, which another attempt may not meet.
type linkError struct{ error }

func (e linkError) Unwrap() error { return e.error }

func (r *Repository) statusError(resp *http.Response) error {
	if resp.StatusCode == http.StatusUnauthorized {
		return r.loginError(resp.StatusCode)
	}
	message := fmt.Sprintf("%s answered %d %s", r.host, resp.StatusCode, http.StatusText(resp.StatusCode))
	var body struct {
		Errors errcode.Errors `json:"errors"`
	}
	if json.NewDecoder(io.LimitReader(resp.Body, maxErrorSize)).Decode(&body) == nil && len(body.Errors) > 0 {
		message += fmt.Sprintf(" (%.200q)", body.Errors[0].Message)
	}
	// From any other host, a 403 is object storage refusing a signed URL.
	if resp.StatusCode == http.StatusForbidden && resp.Request.URL.Host == r.host {
		message += ": " + r.loginError(resp.StatusCode).Error()
	}
	return &StatusError{Status: resp.StatusCode, message: message, retryAfter: retryAfter(resp.Header, time.Now())}
}

// loginError says where the credentials came from. It repeats nothing of the
// server's answer, which may echo them.
func (r *Repository) loginError(status int) error {
	found, err := r.login()
	if err != nil {
		return err
	}
	message := fmt.Sprintf("log in to %s: the credentials in %s were refused for %s; check the name, or log in again", r.host, found.source, r.Name())
	if found.source == "" {
		message = fmt.Sprintf("log in to %s: %s needs a login or does not exist, and there are no credentials in %s; run podman login, or give --authfile",
			r.host, r.Name(), strings.Join(r.client.authFiles(), ", "))
	}
	return &StatusError{Status: status, message: message}
}

// transportError words a failure that left no response. It drops the URL,
// whose query may hold a signature for object storage.
func (r *Repository) transportError(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if errors.Is(err, auth.ErrBasicCredentialNotFound) {
		return r.loginError(http.StatusUnauthorized)
	}
	if token, ok := errors.AsType[*errcode.ErrorResponse](err); ok {
		if transientStatus(token.StatusCode) {
			return &StatusError{Status: token.StatusCode, message: fmt.Sprintf("log in to %s: the token service answered %d", r.host, token.StatusCode)}
		}
		return r.loginError(http.StatusUnauthorized)
	}
	failed, ok := errors.AsType[*url.Error](err)
	if !ok {
		return err
	}
	cause := failed.Err
	if local, ok := errors.AsType[sourceError](cause); ok {
		return local.error
	}
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](cause); untrusted {
		return fmt.Errorf("connect to %s: %w; put its CA in certs.d or --cert-dir, or use --tls-verify=false", r.host, cause)
	}
	if errors.Is(cause, http.ErrSchemeMismatch) {
		return fmt.Errorf("connect to %s: it speaks plain HTTP; use --tls-verify=false, or mark it insecure in registries.conf", r.host)
	}
	// A host that was never there fails at once, so that mirrors are tried
	// and typing mistakes are reported without delay. So does a TLS alert.
	op, _ := errors.AsType[*net.OpError](cause)
	if isDialError(cause) && !r.answered.Load() || op != nil && op.Op == "remote error" {
		return fmt.Errorf("connect to %s: %w", r.host, cause)
	}
	return r.linkError(cause)
}

func (r *Repository) linkError(cause error) error {
	if errors.Is(cause, os.ErrDeadlineExceeded) {
		return linkError{fmt.Errorf("the connection to %s stalled", r.host)}
	}
	// %v: an EOF from the network must not read as the end of a blob.
	return linkError{fmt.Errorf("the connection to %s failed: %v", r.host, cause)} //nolint:errorlint
}
