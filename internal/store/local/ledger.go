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
