package registry

import (
	"cmp"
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
	"regexp"
	"slices"
	"strings"
	"time"

	"oras.land/oras-go/v2/registry/remote/auth"
	"oras.land/oras-go/v2/registry/remote/errcode"
)

const (
	maxErrorSize = 8 << 10
	// maxSaid bounds how much of a registry's own words a message repeats.
	maxSaid = 1000
)

// Errors that the user can do something about.
var (
	ErrPlainHTTP    = errors.New("speaks plain HTTP")
	ErrNoLogin      = errors.New("there are no credentials")
	ErrLoginRefused = errors.New("were refused")
)

// An UntrustedError says that a registry's certificate could not be verified.
type UntrustedError struct{ error }

// errUnreachable marks a host that has never answered.
var errUnreachable = errors.New("connect")

// A StatusError is an answer that the request did not want. For a 404 it is
// an fs.ErrNotExist.
type StatusError struct {
	Status     int
	message    string
	said       string // the registry's own words, as they end a message
	codes      errcode.Errors
	login      error // why the login may be at fault
	missing    bool
	retryAfter time.Duration
}

func (e *StatusError) Error() string { return e.message }

// Is implements errors.Is.
func (e *StatusError) Is(target error) bool { return target == fs.ErrNotExist && e.missing }

func (e *StatusError) Unwrap() error { return e.login }

func (e *StatusError) has(code string) bool {
	return slices.ContainsFunc(e.codes, func(c errcode.Error) bool { return c.Code == code })
}

// lacksRepository goes by the specification's code, or by the words of a registry
// that has one code for all that is missing.
func (e *StatusError) lacksRepository() bool {
	return slices.ContainsFunc(e.codes, func(c errcode.Error) bool {
		return c.Code == errcode.ErrorCodeNameUnknown || c.Code == "NOT_FOUND" && strings.HasPrefix(c.Message, "repository ")
	})
}

// A linkError is a failure of the network, which another attempt may not meet.
type linkError struct{ error }

func (e linkError) Unwrap() error { return e.error }

func (r *Repository) statusError(resp *http.Response) error {
	body, _ := io.ReadAll(io.LimitReader(resp.Body, maxErrorSize))
	var parsed struct {
		Errors errcode.Errors `json:"errors"`
	}
	words := markup.ReplaceAllString(string(body), " ")
	if json.Unmarshal(body, &parsed) == nil && len(parsed.Errors) > 0 {
		words = describe(parsed.Errors)
	}
	// Object storage repeats the parts of a signed address in its errors.
	own := r.isOwn(resp.Request.URL)
	if code := storageCode.FindSubmatch(body); !own && code != nil {
		words = string(code[1])
	}
	_, token, _ := strings.Cut(resp.Request.Header.Get("Authorization"), " ")
	e := &StatusError{
		Status: resp.StatusCode, said: r.quote(words, token, resp.Request.URL.RawQuery), codes: parsed.Errors,
		missing: resp.StatusCode == http.StatusNotFound, retryAfter: retryAfter(resp.Header, time.Now()),
	}
	e.message = fmt.Sprintf("%s answered %d %s%s", r.host, e.Status, http.StatusText(e.Status), e.said)
	if !own {
		e.message += " by way of " + resp.Request.URL.Host
	} else if e.Status == http.StatusUnauthorized || e.Status == http.StatusForbidden {
		e.login = r.loginError()
		e.message += ": " + e.login.Error()
	}
	return e
}

var (
	markup      = regexp.MustCompile(`(?is)<(head|style|script)\b.*?</(head|style|script)>|<[^>]*>`)
	storageCode = regexp.MustCompile(`<Code>(\w+)</Code>`)
)

// describe gives each error's code, message and detail.
func describe(list errcode.Errors) string {
	var all []string
	for _, e := range list {
		detail, isText := e.Detail.(string)
		if raw, err := json.Marshal(e.Detail); !isText && err == nil && len(raw) > len("null") {
			detail = string(raw)
		}
		parts := slices.DeleteFunc([]string{e.Code, e.Message, detail}, func(part string) bool { return part == "" })
		all = append(all, strings.Join(slices.Compact(parts), ": "))
	}
	return strings.Join(all, "; ")
}

// quote makes a server's words fit to end a message. A careless server repeats
// what it was given, so the login's secrets and any others are taken out.
func (r *Repository) quote(words string, secrets ...string) string {
	for _, secret := range append(secrets, r.session.Load().secrets()...) {
		if secret != "" {
			words = strings.ReplaceAll(words, secret, "***")
		}
	}
	if words = strings.Join(strings.Fields(words), " "); words == "" {
		return ""
	}
	return fmt.Sprintf(" (%.*s)", maxSaid, words)
}

// transportError words a failure that left no response. It drops the URL,
// whose query may hold a signature for object storage.
func (r *Repository) transportError(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	token, fromTokenService := errors.AsType[*errcode.ErrorResponse](err)
	switch {
	case fromTokenService && transientStatus(token.StatusCode):
		message := fmt.Sprintf("log in to %s: the token service answered %d%s", r.host, token.StatusCode, r.quote(describe(token.Errors)))
		return &StatusError{Status: token.StatusCode, message: message}
	case fromTokenService || errors.Is(err, auth.ErrBasicCredentialNotFound):
		e := &StatusError{Status: http.StatusUnauthorized, login: r.loginError()}
		e.message = e.login.Error() + r.quote(describe(cmp.Or(token, &errcode.ErrorResponse{}).Errors))
		return e
	}
	if found := r.session.Load(); found != nil && errors.Is(err, found.err) {
		return found.err
	}
	failed, ok := errors.AsType[*url.Error](err)
	if !ok {
		return err
	}
	cause := failed.Err
	if local, ok := errors.AsType[sourceError](cause); ok {
		return local.error
	}
	if errors.Is(cause, http.ErrSchemeMismatch) {
		return fmt.Errorf("connect to %s: it %w", r.host, ErrPlainHTTP)
	}
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](cause); untrusted {
		return UntrustedError{fmt.Errorf("connect to %s: %w", r.host, cause)}
	}
	if op, ok := errors.AsType[*net.OpError](cause); ok && op.Op == "remote error" { // a TLS alert
		return fmt.Errorf("connect to %s: %w", r.host, cause)
	}
	// A host that was never there fails at once, so that mirrors are tried
	// and typing mistakes are reported without delay.
	if isDialError(cause) && !r.answered.Load() && !r.patient {
		return fmt.Errorf("%w to %s: %w", errUnreachable, r.host, cause)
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
