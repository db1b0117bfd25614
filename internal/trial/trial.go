// Package trial lets an operator send a login that is read and judged, but never counted.
package trial

import (
	"crypto/rand"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// Header carries a ticket.
	Header = "Authguard-Check"
	life   = time.Minute
)

// The verdicts of a Sighting.
const (
	NoAttempt  = "no_attempt"
	Unreadable = "unreadable"
	Ignored    = "ignored"
	Failure    = "failure"
	Success    = "success"
	// Counted is a request at a throttle that counts every one.
	Counted = "counted"
)

// Sighting is what one throttle made of a login.
type Sighting struct {
	Realm  string `json:"realm"`
	Action string `json:"action"`
	// From is the source of the name, such as "basic" or "field".
	From     string `json:"from"`
	User     string `json:"user"`
	ClientIP string `json:"client_ip"`
	Verdict  string `json:"verdict"`
	// Status is the app's, or 0 if the verdict came before its answer.
	Status int    `json:"status,omitempty"`
	Cause  string `json:"cause,omitempty"`
	// Observes means that the throttle refuses nothing, and Proves that it would believe a success.
	Observes bool `json:"observes,omitempty"`
	Proves   bool `json:"proves"`
}

// Ticket is good for one request.
type Ticket struct {
	expires time.Time
	used    bool

	mu        sync.Mutex
	sightings []Sighting
}

// Note records what a throttle saw.
func (t *Ticket) Note(s Sighting) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.sightings = append(t.sightings, s)
}

// Book holds the tickets that the admin endpoint has given out. The zero Book is ready for use.
type Book struct {
	// open spares ordinary requests the lock.
	open    atomic.Bool
	mu      sync.Mutex
	tickets map[string]*Ticket
}

// Issue gives the value of Header for one request.
func (b *Book) Issue(now time.Time) string {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.tickets == nil {
		b.tickets = map[string]*Ticket{}
	}
	for token, t := range b.tickets {
		if now.After(t.expires) {
			delete(b.tickets, token)
		}
	}
	token := rand.Text()
	b.tickets[token] = &Ticket{expires: now.Add(life)}
	b.open.Store(true)
	return token
}

// Redeem takes a ticket off the request, or gives nil. It calls now only if there is one.
func (b *Book) Redeem(r *http.Request, now func() time.Time) *Ticket {
	if !b.open.Load() || len(r.Header[Header]) == 0 {
		return nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	t := b.tickets[r.Header.Get(Header)]
	if t == nil || t.used || now().After(t.expires) {
		return nil
	}
	t.used = true
	r.Header.Del(Header)
	return t
}

// Collect ends a ticket, and gives what the throttles saw.
func (b *Book) Collect(token string) (sightings []Sighting, known bool) {
	b.mu.Lock()
	t := b.tickets[token]
	delete(b.tickets, token)
	b.open.Store(len(b.tickets) > 0)
	b.mu.Unlock()
	if t == nil {
		return nil, false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(t.sightings), true
}
