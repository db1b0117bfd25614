package local

import (
	"encoding/binary"
	"fmt"
	"sync"

	"go.etcd.io/bbolt"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const (
	// copyTicks is how many flushes a fresh copy of the table is spread over.
	copyTicks = 16
	// slack keeps a small journal from being copied again and again.
	slack = 256 << 10
	// typicalRecord sizes a table that this process has not copied yet, in bytes a key.
	typicalRecord = 40
)

// journal keeps counts as numbered segments, of which the latest record of a key
// holds. Appending costs what has changed; a row for each key would rewrite a page for
// each. Once it is twice the size of the table, the table is copied to its end
// a few parts at a time, and all before the copy is deleted.
type journal struct {
	mu   sync.Mutex
	next uint64 // number of the next segment
	size int
	// full is the size of the last whole copy.
	full int

	copying   bool
	copyFrom  uint64 // first segment of the copy
	copyPart  int
	copySize  int
	sinceCopy int // all bytes written from copyFrom on
	// behind means that a failed write lost changes, which only a copy makes good.
	behind bool
}

func (j *journal) replay(bucket *bbolt.Bucket, table *limiter.Table, now int64) error {
	load := limiter.Visitor{
		Count: func(r limiter.Record) { table.Load(r, true, now) },
		Trust: func(t limiter.Trust) { table.LoadTrust(t, true, now) },
	}
	err := bucket.ForEach(func(key, segment []byte) error {
		if len(key) != 8 {
			return fmt.Errorf("%w: a stray key among the counts", errDamaged)
		}
		j.next, j.size = binary.BigEndian.Uint64(key)+1, j.size+len(segment)
		return decodeRecords(segment, load)
	})
	keys, _ := table.Stats()
	j.full = keys * typicalRecord
	return err
}

// flush appends what has changed, and the next stretch of a copy if one is due.
func (f *file) flush(table *limiter.Table) error {
	j := &f.journal
	j.mu.Lock()
	defer j.mu.Unlock()

	var enc encoder
	visit := limiter.Visitor{Count: enc.count, Trust: enc.trust}
	for part := range table.Parts() {
		table.Changes(part, visit)
	}
	if !j.copying && (j.behind || j.size > 2*j.full+slack) {
		j.copying, j.copyFrom, j.copyPart, j.copySize, j.sinceCopy = true, j.next, 0, 0, 0
	}
	if j.copying {
		// A small table goes in one piece, which also makes good a failed write at once.
		before, least := enc.size(), j.copyPart+table.Parts()/copyTicks+1
		for ; j.copyPart < table.Parts() && (j.copyPart < least || enc.size()-before < slack); j.copyPart++ {
			table.Each(j.copyPart, visit)
		}
		j.copySize += enc.size() - before
	}
	copied := j.copying && j.copyPart == table.Parts()
	segments, size := enc.finish(), enc.size()
	if len(segments) == 0 && !copied {
		return f.check()
	}

	err := f.write(func(l *ledger) error { return j.append(l, segments, copied) })
	if err != nil {
		j.copying, j.behind = false, true
		return err
	}
	j.next += uint64(len(segments))
	j.size += size
	j.sinceCopy += size
	if copied {
		j.copying, j.behind, j.size, j.full = false, false, j.sinceCopy, j.copySize
	}
	return nil
}

// drain flushes until the file lacks nothing: making good a failed write can take several.
func (f *file) drain(table *limiter.Table) error {
	for {
		err := f.flush(table)
		f.journal.mu.Lock()
		behind := f.journal.behind
		f.journal.mu.Unlock()
		if err != nil || !behind {
			return err
		}
	}
}

func (j *journal) append(l *ledger, segments [][]byte, copied bool) error {
	bucket := l.bucket(countsBucket)
	bucket.FillPercent = 1
	if copied {
		var old [][]byte
		cursor := bucket.Cursor()
		for key, _ := cursor.First(); key != nil && binary.BigEndian.Uint64(key) < j.copyFrom; key, _ = cursor.Next() {
			old = append(old, key)
		}
		for _, key := range old {
			if err := l.put(countsBucket, key, nil); err != nil {
				return err
			}
		}
	}
	for i, segment := range segments {
		if err := l.put(countsBucket, binary.BigEndian.AppendUint64(nil, j.next+uint64(i)), segment); err != nil {
			return err
		}
	}
	return nil
}
