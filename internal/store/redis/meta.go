package redis

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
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
	id       string
	accepted bool
	// secrets and lossesJSON are as stored. The field "lost" is losses.All.
	secrets, lossesJSON string
	losses              *store.Losses
	// realms has the state of each realm's roster.
	realms map[string]string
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
	m := &meta{
		id: fields["id"], accepted: fields["accepted"] == "1", secrets: fields["secrets"],
		lossesJSON: fields["losses"], losses: &store.Losses{All: fields["lost"] == "1"}, realms: map[string]string{},
	}
	if err := json.Unmarshal([]byte(cmp.Or(m.lossesJSON, "{}")), m.losses); err != nil {
		return nil, unusable{fmt.Errorf("%w: the list of losses: %w", errDamaged, err)}
	}
	for name, roster := range fields {
		if realm, ok := strings.CutPrefix(name, realmField); ok {
			m.realms[realm] = roster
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
	return s.scripts.meta.Exec(ctx, l, []string{l.names.meta()}, append([]string{m.id, m.secrets, m.lossesJSON}, fields...)).AsBool()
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
			_, err = s.setMeta(ctx, l, m, "format", strconv.Itoa(store.FirstFormat), "id", rand.Text(), "lost", strconv.Itoa(int(flag(lost))))
		case lost && !m.losses.All:
			next := m.losses.Clone()
			next.LoseAll()
			_, err = s.setLosses(ctx, l, m, next)
		default:
			s.remember(l, m)
			return m, nil
		}
		if err != nil {
			return nil, err
		}
	}
	return nil, errContended
}

// inspectAll is inspect for the marker of every realm.
func (s *Store) inspectAll(ctx context.Context, l *link) (*meta, error) {
	ctx, cancel := context.WithTimeout(ctx, batchTimeout)
	defer cancel()
	return s.inspect(ctx, l, everyRealm)
}

// verify lets the options stop the start. It has no say later: the options are
// those of the first configuration, and a reload may have changed the secrets.
func (s *Store) verify(m *meta) error {
	switch {
	case !s.started && m.id == "" && s.opts.MustExist:
		return unusable{store.ErrMissing}
	case s.started || m.id == "" || s.opts.Verify == nil:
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
	case m.losses.All:
		return true, nil
	case known.id != "" && m.id != known.id && !m.accepted:
		return true, nil // gone, or made anew by an instance that knew no better
	case m.id == "" && s.opts.MustExist:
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
		if m.id == known.id && m.realms[listed] == "" {
			return true, nil // back from before that realm's first account
		}
	}

	var realms []string
	if m.realms[realm] != "" {
		realms = append(realms, realm)
	}
	for listed := range m.realms {
		realms = append(realms, listed)
		if len(realms) > markersChecked && realm != everyRealm {
			break
		}
	}
	results, err := each(ctx, l, realms, func(realm string) rueidis.Completed { return l.get(l.names.marker(realm)) })
	return slices.ContainsFunc(results, func(r rueidis.RedisResult) bool { return r.Error() != nil }), err
}

func (s *Store) remember(l *link, m *meta) {
	known := s.known.Load()
	if m.id != known.id || m.losses.All != known.losses.All {
		l.cache.flush()
	} else if m.lossesJSON == known.lossesJSON {
		m.losses = known.losses // so that a caller can tell a change by the pointer
	}
	if known.losses.All && !m.losses.All {
		s.standings.clear()
	}
	s.known.Store(m)
	if m.id != known.id {
		if err := s.marker.write(m.id); err != nil {
			s.warn("a Redis that is emptied while Caddy is down will pass for a new one, because the marker cannot be written: " + err.Error())
		}
	}
}

// registerRealm readies a realm for its first account, or for the first since a loss.
func (s *Store) registerRealm(ctx context.Context, l *link, realm string) error {
	for range metaTries {
		m, err := s.inspect(ctx, l, realm)
		listed := err == nil && m.realms[realm] != ""
		if err != nil || listed && !m.losses.All {
			return err
		}
		if err := l.mark(ctx, realm); err != nil || listed {
			return err
		}
		if err := l.markRosters(ctx, realm); err != nil {
			return err
		}
		if _, err := s.setMeta(ctx, l, m, realmField+realm, rosterWhole); err != nil {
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
		ctx, cancel, _ := s.callContext(l, timeout)
		m, err := s.inspect(ctx, l, "")
		done := false
		if err == nil {
			done, err = change(ctx, l, m)
		}
		cancel()
		if err != nil || done {
			return s.failed(l, "", err)
		}
	}
	return s.unavailable(errContended)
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
		conflict = err == nil && !stored.Equal(old)
		if conflict || err != nil {
			return true, err
		}
		return s.setMeta(ctx, l, m, "secrets", string(encoded))
	})
	if conflict {
		return store.ErrConflict
	}
	return err
}
