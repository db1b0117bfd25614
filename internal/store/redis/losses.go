package redis

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"maps"
	"slices"

	"github.com/caddyauthguard/caddy-authguard/internal/store"
)

// Losses implements store.Store.
func (s *Store) Losses() *store.Losses { return s.known.Load().losses }

// ChangeLosses implements store.Store.
func (s *Store) ChangeLosses(ctx context.Context, change func(*store.Losses)) error {
	l, err := s.current()
	if err != nil {
		return err
	}
	return s.interrupted(ctx, l, s.changeLosses(ctx, l, change))
}

func (s *Store) changeLosses(ctx context.Context, l *link, change func(*store.Losses)) error {
	for range metaTries {
		m, err := s.inspectAll(ctx, l)
		if err != nil {
			return err
		}
		next := m.losses.Clone()
		change(next)
		set, err := s.setLosses(ctx, l, m, next)
		if err != nil {
			return err
		}
		if set {
			_, err = s.inspectAll(ctx, l)
			return err
		}
	}
	return errContended
}

// setLosses is setMeta for the losses, and for what follows from accepting one.
func (s *Store) setLosses(ctx context.Context, l *link, m *meta, next *store.Losses) (set bool, err error) {
	encoded, err := json.Marshal(next)
	if err != nil {
		return false, err
	}
	fields := []string{"losses", string(encoded), "lost", decimal(int64(flag(next.All))), "format", decimal(int64(next.Format()))}
	realms := slices.Collect(maps.Keys(m.realms))
	wholeAgain := m.losses.All && !next.All
	if wholeAgain {
		// The new id tells every instance, even one that is down now, that the change is meant.
		fields = append(fields, "id", rand.Text(), "accepted", "1")
		marked, err := l.markedRealms(ctx)
		if err != nil {
			return false, err
		}
		realms = append(realms, marked...)
	}
	for _, realm := range realms {
		if loss := next.Of(realm); m.realms[realm] == "" || !loss.Lost && loss != m.losses.Of(realm) {
			fields = append(fields, realmField+realm, rosterDue)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, batchTimeout)
	defer cancel()
	if wholeAgain {
		if err := l.mark(ctx, realms...); err != nil {
			return false, err
		}
	}
	return s.setMeta(ctx, l, m, fields...)
}

// noteLoss records that a realm lacks an account, unless an operator has accepted that since seen was read.
func (s *Store) noteLoss(ctx context.Context, l *link, seen *meta, realm string) error {
	return s.changeLosses(ctx, l, func(losses *store.Losses) {
		if losses.Of(realm) == seen.losses.Of(realm) {
			losses.Lose(realm, "", s.Now())
		}
	})
}

// readChecked runs a read of accounts, which gives the names that it missed. Before it returns, Losses shows
// whether any of those may have had an account. While all is as known, that takes one round trip and no lock.
func (s *Store) readChecked(ctx context.Context, l *link, realm string, read func() (missing []string, err error)) error {
	for range metaTries {
		known := s.known.Load()
		missing, err := read()
		if err != nil || len(missing) == 0 {
			return err
		}
		missing = append(missing, rosterMark)
		replies := l.DoMulti(ctx,
			l.B().Hmget().Key(l.names.meta()).Field("id", "lost", "losses", realmField+realm).Build(),
			l.get(l.names.marker(realm)),
			l.B().Smismember().Key(l.names.roster(realm)).Member(missing...).Build())
		fields, err := replies[0].AsStrSlice()
		if err != nil {
			return err
		}
		roster, marked := known.realms[realm], replies[1].Error() == nil
		asKnown := fields[0] == known.id && (fields[1] == "1") == known.losses.All && fields[2] == known.lossesJSON && fields[3] == roster
		if !asKnown || roster != "" && !marked && !known.losses.All {
			if _, err := s.inspect(ctx, l, realm); err != nil {
				return err
			}
			continue
		}
		if roster != rosterWhole || known.losses.Of(realm).Lost {
			return nil
		}
		onRoster, err := replies[2].AsIntSlice()
		if err != nil {
			return err
		}
		lost, err := l.lacksListed(ctx, realm, missing, onRoster)
		if lost {
			return s.noteLoss(ctx, l, known, realm)
		}
		return err
	}
	return errContended
}

// lacksListed reports whether the roster has gone, or lists a name that still has no account. The last name is rosterMark.
func (l *link) lacksListed(ctx context.Context, realm string, names []string, onRoster []int64) (bool, error) {
	last := len(names) - 1
	if onRoster[last] == 0 {
		return true, nil
	}
	var listed []string
	for i, name := range names[:last] {
		if onRoster[i] == 1 {
			listed = append(listed, name)
		}
	}
	gone, err := l.absent(ctx, realm, listed) // another instance may have just made the account
	return len(gone) > 0, err
}
