package authform

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"net/http"
	"strings"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/answer"
	"github.com/caddyauthguard/caddy-authguard/internal/page"
)

const (
	probeTimeout = time.Minute
	// An answer that nobody needs is read this long and this far, so that most end by themselves.
	drainTime, drainSize = time.Second, 1 << 20
)

var errDrained = errors.New("auth_form needs no more of the answer to a login")

type outcome uint8

const (
	// unchecked means that nothing asked for a password.
	unchecked outcome = iota
	rejected
	accepted
	// relayed means that the answer says nothing of the password, and has gone to the client.
	relayed
)

// probe is a GET of the guarded URL, by which the site judges a login. It enters at the top of the
// server, since a request cannot take Caddy's routes twice, and so comes by its form a second time.
type probe struct {
	// login is the visit that waits for the outcome, and inner the probe's own.
	login, inner  *visit
	authorization string
	// without is the probe that had no credentials. What that one got past proves no password.
	without *probe
	cancel  context.CancelFunc

	outcome outcome
	// gateRealm is set if it reached a gate, and user if that proved the password.
	gateRealm, user string
	// named means that Caddy's authentication named a user.
	named bool
	// offersTrust means that an opaque throttle's rejection had a way in for the owner.
	offersTrust bool

	header  http.Header
	began   bool
	drained int
}

type probeKey struct{}

// try asks the site with these credentials, or with none.
func (v *visit) try(authorization string, without *probe) *probe {
	// It outlives a client that hangs up, as after a double click, or that would count as a failure.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(v.r.Context()), probeTimeout)
	defer cancel()
	p := &probe{login: v, authorization: authorization, without: without, cancel: cancel, header: http.Header{}}
	get := v.r.Clone(context.WithValue(ctx, probeKey{}, p))
	get.Method, get.Body, get.ContentLength, get.TransferEncoding, get.Trailer = http.MethodGet, http.NoBody, 0, nil, nil
	get.URL = new(*v.request.URL)
	_, get.URL.RawQuery, _ = strings.Cut(v.link(""), "?")
	maps.DeleteFunc(get.Header, func(name string, _ []string) bool {
		return strings.HasPrefix(name, "Content-") || strings.HasPrefix(name, "If-")
	})
	for _, name := range []string{"Authorization", "Accept-Encoding", "Expect", "Origin", "Range", "Upgrade"} {
		delete(get.Header, name)
	}
	if authorization != "" { // from the top, or a throttle ahead of the form would count nothing
		get.Header.Set("Authorization", authorization)
	}
	if whole := v.request.Server.Reenter(p, get, v.r); !whole && p.outcome == relayed {
		panic(http.ErrAbortHandler) // so that the client does not take half an answer for the whole
	}
	if p.outcome == accepted && p.inner.rejected() { // a throttle ahead of the form judges after it
		p.outcome = rejected
	}
	return p
}

// run takes the probe from its form to the site's answer.
func (p *probe) run(v *visit) error {
	if p.inner != nil || p.login.Form != v.Form { // another form's page would hide the challenge
		return v.next.ServeHTTP(v.w, v.r)
	}
	p.inner = v
	v.request.Probe = p
	err := v.watch(p)
	if err != nil && p.outcome != relayed { // an error route has nobody to answer
		v.w.WriteHeader(v.request.Server.Fault(err).Status)
		return nil
	}
	return err
}

// ReachedGate implements request.Probe.
func (p *probe) ReachedGate(realm, user string) (ends bool) {
	p.gateRealm = realm
	if p.without != nil && p.without.gateRealm == "" {
		p.user = user
	}
	return p.user != ""
}

// PassesInterim implements answer.Judge.
func (*probe) PassesInterim(http.Header) bool { return false }

// NeedsBody implements answer.Judge.
func (*probe) NeedsBody(answer.Answer) bool { return false }

// Decide implements answer.Judge.
func (p *probe) Decide(r answer.Reply) (pass bool) {
	attempts := p.inner.request.Attempts
	p.named = p.inner.authenticated()
	p.outcome, p.offersTrust = p.judge(r), attempts != nil && attempts.HiddenOffer()
	if p.outcome != relayed {
		time.AfterFunc(drainTime, p.cancel)
	}
	return true
}

func (p *probe) judge(r answer.Reply) outcome {
	v := p.inner
	switch {
	case p.authorization != "" && (p.user != "" || p.named && !p.without.named):
		return accepted
	case asksForBasic(r):
		return rejected
	case appFailed(r.Status), v.throttled():
		return relayed
	case p.authorization == "":
		return unchecked
	case r.Status == http.StatusUnauthorized, v.rejected():
		return rejected
	case v.request.Answered:
		return relayed
	case r.Status < http.StatusBadRequest, r.Status == http.StatusNotFound, r.Status == http.StatusMethodNotAllowed:
		return accepted
	}
	return relayed
}

// Header implements http.ResponseWriter, at the top of the server.
func (p *probe) Header() http.Header { return p.header }

// WriteHeader implements http.ResponseWriter.
func (p *probe) WriteHeader(status int) {
	if status < http.StatusOK || p.began {
		return
	}
	p.began = true
	if p.inner == nil && p.authorization != "" { // a throttle ahead of the form has refused it
		p.outcome = relayed
		if status == http.StatusUnauthorized {
			p.outcome = rejected
		}
	}
	if p.outcome == relayed {
		w := p.login.w
		p.login.request.Answered = true
		// The answer may quote the client. Caddy's templates, which would run it, know only lower case.
		if kind, ok := strings.CutPrefix(p.header.Get("Content-Type"), "text/"); ok {
			p.header.Set("Content-Type", "Text/"+kind)
		}
		relay := func(h http.Header) { maps.Copy(h, p.header.Clone()) }
		relay(w.Header())
		page.AfterSiteHeaders(w, relay) // the probe has met them already
		w.WriteHeader(status)
	}
}

// Write implements http.ResponseWriter.
func (p *probe) Write(data []byte) (int, error) {
	p.WriteHeader(http.StatusOK)
	if p.outcome == relayed {
		return p.login.w.Write(data)
	}
	if p.inner == nil && bytes.Contains(data, []byte("authguard=trust")) { // a throttle ahead of the form tells us only this way
		p.offersTrust = true
	}
	p.drained += len(data)
	if p.drained > drainSize {
		return 0, errDrained
	}
	return len(data), nil
}

// Flush implements http.Flusher, without which the proxy would report an error.
func (*probe) Flush() {}

// EnableFullDuplex spares a server with that option a warning.
func (*probe) EnableFullDuplex() error { return nil }
