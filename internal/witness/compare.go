package witness

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
)

// lacking gives the realms of which the store holds less than the record says.
func (w *Watch) lacking(ctx context.Context, r *record, census map[string]store.Census) (map[string]bool, error) {
	lacking := map[string]bool{}
	for realm, seen := range r.Realms {
		if census[realm].Accounts < seen.Accounts {
			lacking[realm] = true
			continue
		}
		sample, err := w.Store.Account(ctx, account.ID{Realm: realm, Name: seen.Sample})
		if err != nil {
			return nil, err
		}
		lacking[realm] = sample == nil // it is another store, with as many
	}
	return lacking, nil
}

// judge adds to losses what they do not say yet, and reports whether there was any.
func (w *Watch) judge(losses *store.Losses, r *record, census map[string]store.Census, lacking map[string]bool, now int64) (isNews bool) {
	for realm, seen := range r.Realms {
		noted := losses.Realms[realm].Lost && losses.Realms[realm].HeldBy == ""
		if lacking[realm] && !noted && !accepted(losses.Of(realm), seen) {
			losses.Lose(realm, "", max(now, seen.At))
			isNews = true
		}
	}
	old := w.ungated(losses, r, census)
	if old == "" {
		return isNews
	}
	for _, name := range w.Gated {
		_, noted := losses.Realms[name]
		inUse := slices.ContainsFunc(slices.Collect(maps.Keys(census)), func(realm string) bool { return store.Covers(name, realm) })
		if !covered(r.Gated, name) && !noted && !inUse {
			losses.Lose(name, old, now)
			isNews = true
		}
	}
	return isNews
}

// accepted reports whether an operator has, at any instance, taken the realm as it is since it was seen.
func accepted(loss store.Loss, seen sighting) bool { return !loss.Lost && loss.At > seen.At }

// ungated names a realm with accounts that has lost its gate in this load, or gives "". A realm that is new may be its new name.
func (w *Watch) ungated(losses *store.Losses, r *record, census map[string]store.Census) string {
	realms := slices.AppendSeq(slices.Collect(maps.Keys(census)), maps.Keys(losses.Realms))
	for _, realm := range slices.Sorted(slices.Values(realms)) {
		loss := losses.Realms[realm]
		holder := cmp.Or(loss.HeldBy, realm) // it may have been a wrong new name itself
		if (loss.Lost || census[realm].Accounts > 0) && covered(r.Gated, realm) && !covered(w.Gated, realm) && !covered(w.Gated, holder) {
			return holder
		}
	}
	return ""
}

// update brings the record up to date. What it says of a realm that lacks accounts stays until the loss is accepted.
func (w *Watch) update(ctx context.Context, r *record, census map[string]store.Census, lacking map[string]bool, now int64) {
	realms, losses := map[string]sighting{}, w.Store.Losses()
	for realm, held := range census {
		if seen, ok := r.Realms[realm]; ok && !lacking[realm] {
			held.Sample = seen.Sample
		}
		realms[realm] = sighting{held, max(now, losses.Of(realm).At)}
	}
	for realm, seen := range r.Realms {
		if loss := losses.Of(realm); loss.Lost && loss.HeldBy == "" || lacking[realm] && !accepted(loss, seen) {
			realms[realm] = seen
		}
	}
	same := maps.EqualFunc(realms, r.Realms, func(a, b sighting) bool { return a.Census == b.Census })
	blank := len(r.Realms)+len(r.Gated)+len(realms)+len(w.Gated) == 0
	r.Realms, r.Gated, r.File = realms, w.Gated, w.File
	if len(w.Sites) > 0 { // without them, the record could not be found once a gate is back
		r.Sites = w.Sites
	}
	if !blank && (!same || !w.saved) {
		w.save(ctx, r)
	}
}
