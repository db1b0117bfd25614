package local

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"

	"go.etcd.io/bbolt"
)

// The parts of bolt's file format that checkTree reads. A page has a header,
// then its elements. A bucket's value is a header, then its page if that is small.
const (
	headerSize  = 16
	elementSize = 16
	branchPage  = 1
	leafPage    = 2
	bucketRow   = 1
)

type tree struct {
	file     io.ReaderAt
	pageSize uint64
	seen     []bool
}

// checkTree makes sure that the pages form a tree, and that each row lies within its page. Bolt
// trusts both, and a page that points back at itself would have it take all memory, past any recover.
func checkTree(path string, tx *bbolt.Tx) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	size := int64(tx.DB().Info().PageSize)
	t := tree{file, uint64(size), make([]bool, tx.Size()/size)}
	if !t.visit(uint64(tx.Cursor().Bucket().Root())) {
		err = fmt.Errorf("%w: its pages do not fit together", errDamaged)
	}
	return errors.Join(err, file.Close())
}

func (t *tree) visit(id uint64) bool {
	var header [headerSize]byte
	if id >= uint64(len(t.seen)) || t.seen[id] || !t.read(header[:], id) {
		return false
	}
	t.seen[id] = true
	pages := 1 + uint64(binary.NativeEndian.Uint32(header[12:]))
	if id+pages > uint64(len(t.seen)) {
		return false
	}
	page := make([]byte, pages*t.pageSize)
	return t.read(page, id) && t.validPage(page)
}

func (t *tree) read(into []byte, id uint64) bool {
	_, err := t.file.ReadAt(into, int64(id*t.pageSize))
	return err == nil
}

func (t *tree) validPage(page []byte) bool {
	if len(page) < headerSize {
		return false
	}
	kind, count := binary.NativeEndian.Uint16(page[8:]), int(binary.NativeEndian.Uint16(page[10:]))
	if kind != leafPage && (kind != branchPage || count == 0) || headerSize+count*elementSize > len(page) {
		return false
	}
	for i := range count {
		element := page[headerSize+i*elementSize:]
		word := func(n int) uint64 { return uint64(binary.NativeEndian.Uint32(element[4*n:])) }
		if kind == branchPage { // offset, key length, child
			if word(0)+word(1) > uint64(len(element)) || !t.visit(binary.NativeEndian.Uint64(element[8:])) {
				return false
			}
			continue
		}
		start := word(1) + word(2) // flags, offset, key length, value length
		if end := start + word(3); end > uint64(len(element)) || word(0)&bucketRow != 0 && !t.bucket(element[start:end]) {
			return false
		}
	}
	return true
}

func (t *tree) bucket(value []byte) bool {
	if len(value) < headerSize {
		return false
	}
	if root := binary.NativeEndian.Uint64(value); root != 0 {
		return t.visit(root)
	}
	return t.validPage(value[headerSize:])
}

// checkFreePages makes sure that a write will not land on a page in use. It needs the file open for writing.
func checkFreePages(tx *bbolt.Tx) (fault error) {
	// Check would visit each page that a damaged length of the free list claims, which can be billions.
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
