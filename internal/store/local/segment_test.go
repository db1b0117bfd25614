package local

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
	"unique"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

func recode(records []byte) ([]byte, error) {
	var enc encoder
	err := decodeRecords(records, limiter.Visitor{Count: enc.count, Trust: enc.trust})
	return bytes.Join(enc.finish(), nil), err
}

// Whatever decodes must encode to the same again, and be safe to load, use and store.
func FuzzDecodeRecords(f *testing.F) {
	const now = 2_000_000_000_000
	policy := limiter.NewPolicy(limiter.Policy{Realm: "r", Action: "a", Trust: time.Hour, Rules: []limiter.Rule{{
		By: limiter.ByUser, Key: "user", Max: 5, Window: time.Hour, After: 3, First: time.Second, Longest: time.Minute,
		Failures: 4, Lock: time.Hour, Forget: time.Hour,
	}}})
	key := limiter.Key{Scope: unique.Make(limiter.Scope{Realm: "r", Action: "a", Key: "user"}), Who: 1}
	for _, tally := range []limiter.Tally{
		{},
		{Events: []limiter.Event{{At: now - 5}, {At: now}}, Run: 2, Keep: 3_600_000},
		{Events: []limiter.Event{{At: now + 9000, Spelling: 3, Credential: 4}}, Run: 1, Keep: 1, LockedAt: now, LockedUntil: limiter.Never},
		{Events: []limiter.Event{{At: 1}, {At: limiter.Never}}, Run: 2, Keep: limiter.Never, LockedAt: limiter.Never, LockedUntil: 1},
	} {
		var enc encoder
		enc.count(limiter.Record{Key: key, Label: "alice", Tally: tally, BarredUntil: now})
		enc.count(limiter.Record{Key: key, Since: now, Tally: limiter.Tally{Events: []limiter.Event{{At: now}}, Run: 9, Keep: 1000}})
		enc.trust(limiter.Trust{Who: 1, Expires: now + 1, Seen: []limiter.Seen{{Where: limiter.Where{15: 1}, At: now}}})
		f.Add(enc.finish()[0])
	}
	f.Fuzz(func(t *testing.T, records []byte) {
		once, err := recode(records)
		if err != nil || len(once) >= segmentSize {
			return
		}
		if twice, err := recode(once); err != nil || !bytes.Equal(once, twice) {
			t.Fatalf("%x became %x: %v", once, twice, err)
		}

		table := limiter.NewTable(4, true)
		if err := decodeRecords(once, limiter.Visitor{
			Count: func(r limiter.Record) { table.Load(r, false, now) },
			Trust: func(trust limiter.Trust) { table.LoadTrust(trust, false, now) },
		}); err != nil {
			t.Fatal(err)
		}
		for _, outcome := range []limiter.Outcome{limiter.Failure, limiter.Success, limiter.Failure} {
			a := &limiter.Attempt{Policy: policy, Name: limiter.Name{ID: 1}}
			table.Reserve(a, limiter.Standing{}, now)
			table.Settle(a, outcome, now)
			var enc encoder
			for part := range table.Parts() {
				table.Changes(part, limiter.Visitor{Count: enc.count, Trust: enc.trust})
			}
			for _, segment := range enc.finish() {
				if _, err := recode(segment); err != nil {
					t.Fatalf("the table wrote %x: %v", segment, err)
				}
			}
		}
	})
}

func TestBusyKeyJournalsOnlyWhatItAdds(t *testing.T) {
	policy := limiter.NewPolicy(limiter.Policy{Realm: "r", Action: "a", Rules: []limiter.Rule{{By: limiter.ByUser, Key: "user", Max: 1e9, Window: 20 * time.Second}}})
	live, replayed := limiter.NewTable(16, true), limiter.NewTable(16, true)
	now, random := int64(2_000_000_000_000), rand.New(rand.NewPCG(1, 2))
	events := func(table *limiter.Table) (events []limiter.Event) {
		table.Each(0, limiter.Visitor{Count: func(r limiter.Record) {
			r.Tally.Events = slices.Clone(r.Tally.Events)
			r.Tally.Age(&policy.Rules[0], now)
			events = r.Tally.Events
		}})
		return events
	}
	try := func(spelling uint64, outcome limiter.Outcome) {
		a := &limiter.Attempt{Policy: policy, Name: limiter.Name{ID: 1, Spelling: spelling}}
		live.Reserve(a, limiter.Standing{}, now)
		live.Settle(a, outcome, now)
	}

	for flush := range 300 {
		onlyAdds := false
		switch flush % 100 {
		case 0:
			try(7, limiter.Failure)
		case 20:
			try(7, limiter.Success)
		case 70:
			now -= 5000
		default:
			onlyAdds = true
		}
		for range 500 {
			now += random.Int64N(2)
			try(0, limiter.Failure)
		}
		var enc encoder
		live.Changes(0, limiter.Visitor{Count: enc.count, Trust: enc.trust})
		if onlyAdds && enc.size() > 600 {
			t.Fatalf("flush %d took %d bytes for 500 attempts", flush, enc.size())
		}
		for _, segment := range enc.finish() {
			if err := decodeRecords(segment, limiter.Visitor{Count: func(r limiter.Record) { replayed.Load(r, true, now) }}); err != nil {
				t.Fatal(err)
			}
		}
		if want, got := events(live), events(replayed); len(want) == 0 || !slices.Equal(got, want) {
			t.Fatalf("after flush %d the journal gives %d events, and the table has %d", flush, len(got), len(want))
		}
	}
}
