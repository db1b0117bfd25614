package local

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"go.etcd.io/bbolt"
)

// ledger writes rows and keeps one checksum of all of them. Bolt has none of
// its own, and a row that damage had changed or hidden could unenrol a user.
type ledger struct {
	tx  *bbolt.Tx
	sum uint64
}

func checksum(key, value []byte) uint64 {
	return 1<<32 | uint64(crc32.Update(crc32.ChecksumIEEE(key), crc32.IEEETable, value))
}

func storedSum(tx *bbolt.Tx) uint64 {
	var sum [8]byte
	copy(sum[:], tx.Bucket([]byte(metaBucket)).Get([]byte(sumKey)))
	return binary.BigEndian.Uint64(sum[:])
}

// record runs fill, and stores the checksum that results.
func record(tx *bbolt.Tx, fill func(*ledger) error) error {
	l := &ledger{tx, storedSum(tx)}
	if err := fill(l); err != nil {
		return err
	}
	return l.bucket(metaBucket).Put([]byte(sumKey), binary.BigEndian.AppendUint64(nil, l.sum))
}

func (l *ledger) bucket(name string) *bbolt.Bucket { return l.tx.Bucket([]byte(name)) }

// put writes a row, or deletes it if value is nil.
func (l *ledger) put(bucket string, key, value []byte) error {
	b := l.bucket(bucket)
	if old := b.Get(key); old != nil {
		l.sum -= checksum(key, old)
	}
	if value == nil {
		return b.Delete(key)
	}
	l.sum += checksum(key, value)
	return b.Put(key, value)
}

// checkRows makes sure that the rows are those that were written.
func checkRows(tx *bbolt.Tx) error {
	var sum uint64
	for _, name := range []string{metaBucket, accountsBucket, countsBucket} {
		b := tx.Bucket([]byte(name))
		if b == nil {
			return fmt.Errorf("%w: its %s are missing", errDamaged, name)
		}
		cursor := b.Cursor()
		for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
			if b.Get(key) == nil {
				return fmt.Errorf("%w: a row of its %s cannot be found by its key", errDamaged, name)
			}
			if name != metaBucket || string(key) != sumKey {
				sum += checksum(key, value)
			}
		}
	}
	if sum != storedSum(tx) {
		return fmt.Errorf("%w: its checksum is wrong", errDamaged)
	}
	return nil
}

// checkPages makes sure that a write will not land on a page in use. It needs the list of free pages loaded.
func checkPages(tx *bbolt.Tx) (fault error) {
	// Check would visit each page that a damaged length claims, which can be billions.
	pages := int(tx.Size()) / tx.DB().Info().PageSize
	for id := 2; id < pages; id++ {
		page, err := tx.Page(id)
		if err != nil {
			return err
		}
		if page.Type != "free" {
			if id += page.OverflowCount; id >= pages {
				return fmt.Errorf("%w: page %d runs past its end", errDamaged, page.ID)
			}
		}
	}
	for err := range tx.Check() {
		fault = fmt.Errorf("%w: %w", errDamaged, err)
	}
	return fault
}
