package local

import (
	"bytes"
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
