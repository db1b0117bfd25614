package redis

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/store"
)

const (
	tick = 500 * time.Millisecond
	// checkGap is the least time between two checks, however often one is asked for.
	checkGap = 20 * time.Millisecond
	// sweepTicks is how many ticks one sweep of this process's table takes.
	sweepTicks = 64
)

// state is either a link that works or the reason why there is none.
type state struct {
	link *link
	down error
	// realm is where the outage showed. In a Cluster, its node must answer before the outage ends.
	realm string
}

func (s *Store) current() (*link, error) {
	st := s.state.Load()
	return st.link, st.down
}

// linkFor is current, but gives an operator's command a link of its own to a server that is
// full, since making room may be the very reason for the command. Release the link after use.
func (s *Store) linkFor(ctx context.Context) (*link, error) {
	l, down := s.current()
	if down == nil || !store.IsForOperator(ctx) || !full(down) {
		return l, down
	}
	options := s.options
	options.DisableCache = true
	l, err := s.dial(options)
	if err != nil {
		return nil, down
	}
	l.toFullServer = true
	return l, nil
}

func (s *Store) unavailable(cause error) error {
	return fmt.Errorf("%w: Redis at %s: %w", store.ErrUnavailable, s.options.InitAddress[0], withoutEcho(cause))
}

// failed takes note of an error from a call on l, and gives the one for the caller.
func (s *Store) failed(l *link, realm string, err error) error {
	if err == nil || damaged(err) {
		return err
	}
	err = s.unavailable(err)
	if st := s.state.Load(); st.link == l && s.state.CompareAndSwap(st, &state{down: err, realm: realm}) {
		s.reportFault(err)
		s.checkSoon()
	}
	return err
}

func (s *Store) checkSoon() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// awaitRecovery waits, for a bounded time, until there is no outage.
func (s *Store) awaitRecovery() {
	for end := time.Now().Add(batchTimeout); s.life.Err() == nil && time.Now().Before(end); s.checkSoon() {
		time.Sleep(checkGap)
		if _, down := s.current(); down == nil {
			return
		}
	}
}

// monitor is the health loop's own state.
type monitor struct {
	*Store
	link   *link
	warned bool
}

// maintain checks the server until Close. It sends what should stop the start, or nil, to first.
func (s *Store) maintain(first chan<- error) {
	defer close(s.done)
	m := monitor{Store: s}
	defer m.hangUp()
	ticker := time.NewTicker(tick)
	defer ticker.Stop()

	err := m.check()
	s.inspecting.Lock()
	s.started = true
	s.inspecting.Unlock()
	if permanent(err) {
		first <- err
	} else {
		first <- nil
	}
	for n := 0; ; {
		select {
		case <-s.life.Done():
			s.settleAgain()
			s.state.Store(&state{down: s.unavailable(errors.New("the store is closed"))})
			return
		case <-s.wake:
			time.Sleep(checkGap)
		case <-ticker.C:
			if err != nil { // only here, so a start that is refused tells of it once
				s.reportFault(s.unavailable(err))
			}
			for part := n % sweepTicks; part < s.table.Parts(); part += sweepTicks {
				s.table.Sweep(part, s.Now())
			}
			n++
		}
		if s.life.Err() == nil {
			err = m.check()
		}
	}
}

func (m *monitor) hangUp() {
	if m.link != nil {
		go m.link.Close() // it waits for a server that hangs
		m.link = nil
	}
}

// check begins or ends an outage.
func (m *monitor) check() error {
	before := m.state.Load()
	if before.down != nil {
		m.hangUp()
	}
	err := m.probe(before.realm)
	switch {
	case err != nil && before.down == nil:
		_ = m.failed(m.link, "", err) // the cause is what the caller needs
	case err != nil:
		m.state.Store(&state{down: m.unavailable(err), realm: before.realm})
	case before.down != nil:
		m.state.Store(&state{link: m.link})
	}
	m.settleAgain()
	return err
}

func (m *monitor) probe(realm string) (err error) {
	if m.link == nil {
		if m.link, err = m.dial(m.options); err != nil {
			return explainDial(err, m.options.TLSConfig != nil)
		}
		if err := m.checkServer(); err != nil {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	if _, err := m.inspect(ctx, m.link, ""); err != nil {
		return err
	}

	sent := m.elapsed()
	server, err := m.scripts.pulse.Exec(ctx, m.link, []string{m.link.names.pulse("")}, nil).AsInt64()
	if err != nil {
		return err
	}
	// The origin moves only when it is shown to be wrong, by more than rounding, so the clock does not jitter with the network.
	m.origin.Store(min(max(m.origin.Load(), server-m.elapsed()-1), server-sent+1))
	if realm != "" && m.link.names.cluster {
		return m.scripts.pulse.Exec(ctx, m.link, []string{m.link.names.pulse(realm)}, nil).Error()
	}
	return nil
}
