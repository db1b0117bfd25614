package redis

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/rueidis"

	"github.com/caddyauthguard/caddy-authguard/internal/store"
)

const (
	realmField = "realm:"
	// markersChecked is how many realms' markers one inspection looks at, chosen at random.
	markersChecked = 64
	// everyRealm, in place of a realm, makes it look at all of them.
	everyRealm = "\x00"
	// metaTries bounds how often a change to the record is begun again because another instance changed it first.
	metaTries = 16
)

var errContended = errors.New("the store's own record keeps changing")

// meta is the store's own record, by which a server that has lost its data is
// told from a new one. A realm gets its marker, then its line here, then its
// first account; so a listed realm with no marker has been lost.
type meta struct {
	// id is new whenever the record is made, and whenever an operator accepts it. It is empty if there is no record.
	id             string
	lost, accepted bool
	secrets        string // JSON
	realms         map[string]bool
}

func (l *link) readMeta(ctx context.Context) (*meta, error) {
	fields, err := l.tracked(ctx, l.B().Hgetall().Key(l.names.meta()).Build()).AsStrMap()
	if err != nil {
		return nil, err
	}
	if len(fields) > 0 {
		format, _ := strconv.Atoi(fields["format"]) // none is 0
		if err := store.CheckFormat(format); err != nil {
			return nil, unusable{fmt.Errorf("the key %s: %w", l.names.meta(), err)}
		}
	}
	m := &meta{id: fields["id"], lost: fields["lost"] == "1", accepted: fields["accepted"] == "1", secrets: fields["secrets"], realms: map[string]bool{}}
	for name := range fields {
		if realm, ok := strings.CutPrefix(name, realmField); ok {
			m.realms[realm] = true
		}
	}
	return m, nil
}

func (m *meta) parseSecrets() (secrets store.Secrets, err error) {
	if m.secrets != "" {
		if err := json.Unmarshal([]byte(m.secrets), &secrets); err != nil {
			return secrets, unusable{fmt.Errorf("%w: the list of secrets: %w", errDamaged, err)}
		}
	}
	return secrets, nil
}

// setMeta sets fields, and reports whether it could: not if the record has been replaced since m was read.
func (s *Store) setMeta(ctx context.Context, l *link, m *meta, fields ...string) (bool, error) {
	return s.scripts.meta.Exec(ctx, l, []string{l.names.meta()}, append([]string{m.id, m.secrets}, fields...)).AsBool()
}

// inspect compares the server with what this process knows of it, looking at
// one realm for sure. It makes a record that is missing, and writes a loss into it.
func (s *Store) inspect(ctx context.Context, l *link, realm string) (*meta, error) {
	s.inspecting.Lock()
	defer s.inspecting.Unlock()
	for range metaTries {
		m, err := l.readMeta(ctx)
		if err != nil {
			return nil, err
		}
		if err := s.verify(m); err != nil {
			return nil, err
		}
		lost, err := s.looksLost(ctx, l, m, realm)
		switch {
		case err != nil:
		case m.id == "":
			_, err = s.setMeta(ctx, l, m, "format", strconv.Itoa(store.Format), "id", rand.Text(), "lost", strconv.Itoa(int(flag(lost))))
		case lost && !m.lost:
			_, err = s.setMeta(ctx, l, m, "lost", "1")
		default:
			s.adopt(l, m)
			return m, nil
		}
		if err != nil {
			return nil, err
		}
	}
	return nil, errContended
}

// verify lets the options stop the start. It has no say later: the options are
// those of the first configuration, and a reload may have changed the secrets.
func (s *Store) verify(m *meta) error {
	if s.started || s.opts.Verify == nil || m.id == "" {
		return nil
	}
	secrets, err := m.parseSecrets()
	if err != nil {
		return err
	}
	if err := s.opts.Verify(secrets); err != nil {
		return unusable{err}
	}
	return nil
}

func (s *Store) looksLost(ctx context.Context, l *link, m *meta, realm string) (bool, error) {
	known := s.known.Load()
	switch {
	case m.lost:
		return true, nil
	case known.id != "" && m.id != known.id && !m.accepted:
		return true, nil // gone, or made anew by an instance that knew no better
	case m.id == "" && s.opts.ExpectAccounts:
		return true, nil
	case m.id == "" && l.names.cluster:
		// Other nodes may still hold a part. The search is cut short in a Cluster that is full of others' keys.
		search, cancel := context.WithTimeout(ctx, timeout/2)
		defer cancel()
		realms, err := l.markedRealms(search)
		if search.Err() != nil {
			err = nil
		}
		return len(realms) > 0, err
	}
	for listed := range known.realms {
		if m.id == known.id && !m.realms[listed] {
			return true, nil // back from before that realm's first account
		}
	}

	var realms []string
	if m.realms[realm] {
		realms = append(realms, realm)
	}
	for listed := range m.realms {
		if realms = append(realms, listed); len(realms) > markersChecked && realm != everyRealm {
			break
		}
	}
	results, err := each(ctx, l, realms, func(realm string) rueidis.Completed { return l.get(l.names.marker(realm)) })
	return slices.ContainsFunc(results, func(r rueidis.RedisResult) bool { return r.Error() != nil }), err
}

func (s *Store) adopt(l *link, m *meta) {
	known := s.known.Load()
	if m.id != known.id || m.lost != known.lost {
		l.cache.flush()
	}
	if known.lost && !m.lost {
		s.standings.clear()
	}
	s.known.Store(m)
	if m.id != known.id {
		if err := s.marker.write(m.id); err != nil {
			s.warn("a Redis that is emptied while Caddy is down will pass for a new one, because the marker cannot be written: " + err.Error())
		}
	}
}

// confirm is inspect for the path of a request: while all is as known, it takes no lock and one round trip.
func (s *Store) confirm(ctx context.Context, l *link, realm string) (*meta, error) {
	known := s.known.Load()
	replies := l.DoMulti(ctx, l.B().Hmget().Key(l.names.meta()).Field("id", "lost", realmField+realm).Build(), l.get(l.names.marker(realm)))
	fields, err := replies[0].AsStrSlice()
	if err != nil {
		return nil, err
	}
	listed, marked := fields[2] != "", replies[1].Error() == nil
	if fields[0] == known.id && (fields[1] == "1") == known.lost && (known.lost || listed == known.realms[realm] && (marked || !listed)) {
		return known, nil
	}
	return s.inspect(ctx, l, realm)
}

// enlist readies a realm for its first account.
func (s *Store) enlist(ctx context.Context, l *link, realm string, restoring bool) error {
	for range metaTries {
		m, err := s.inspect(ctx, l, realm)
		switch {
		case err != nil:
			return err
		case m.lost && !restoring:
			return store.ErrLost
		case m.realms[realm] && !m.lost:
			return nil
		}
		if err := l.mark(ctx, realm); err != nil {
			return err
		}
		set, err := s.setMeta(ctx, l, m, realmField+realm, "1")
		if err != nil || set && m.lost {
			return err
		}
	}
	return errContended
}

func (l *link) mark(ctx context.Context, realms ...string) error {
	_, err := each(ctx, l, realms, func(realm string) rueidis.Completed {
		return l.B().Set().Key(l.names.marker(realm)).Value("1").Build()
	})
	return err
}

// changeMeta runs change on a fresh record until it reports that it is done.
func (s *Store) changeMeta(change func(context.Context, *link, *meta) (done bool, err error)) error {
	l, err := s.current()
	if err != nil {
		return err
	}
	for range metaTries {
		ctx, cancel, _ := s.call(l, timeout)
		m, err := s.inspect(ctx, l, "")
		done := false
		if err == nil {
			done, err = change(ctx, l, m)
		}
		if cancel(); err != nil || done {
			return s.failed(l, "", err)
		}
	}
	return s.unavailable(errContended)
}

// Accept implements store.Store. The new id tells every instance, even one that is down now, that the change is meant.
func (s *Store) Accept(ctx context.Context) error {
	l, err := s.current()
	if err != nil {
		return err
	}
	marked, err := l.markedRealms(ctx)
	if err != nil {
		return s.interrupted(ctx, l, err)
	}
	id := rand.Text()
	return s.changeMeta(func(ctx context.Context, l *link, m *meta) (bool, error) {
		if m.id == id {
			return true, nil
		}
		fields := []string{"id", id, "lost", "0", "accepted", "1"}
		for _, realm := range marked {
			fields = append(fields, realmField+realm, "1")
		}
		if err := l.mark(ctx, slices.Collect(maps.Keys(m.realms))...); err != nil {
			return false, err
		}
		_, err := s.setMeta(ctx, l, m, fields...)
		return false, err
	})
}

// Secrets implements store.Store.
func (s *Store) Secrets(context.Context) (secrets store.Secrets, err error) {
	err = s.changeMeta(func(_ context.Context, _ *link, m *meta) (done bool, err error) {
		secrets, err = m.parseSecrets()
		return true, err
	})
	return secrets, err
}

// SwapSecrets implements store.Store.
func (s *Store) SwapSecrets(_ context.Context, old, next store.Secrets) error {
	encoded, err := json.Marshal(next)
	if err != nil {
		return err
	}
	conflict := false
	err = s.changeMeta(func(ctx context.Context, l *link, m *meta) (bool, error) {
		stored, err := m.parseSecrets()
		if conflict = err == nil && !stored.Equal(old); conflict || err != nil {
			return true, err
		}
		return s.setMeta(ctx, l, m, "secrets", string(encoded))
	})
	if conflict {
		return store.ErrConflict
	}
	return err
}
