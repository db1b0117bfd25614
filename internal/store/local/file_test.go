package local

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"go.etcd.io/bbolt"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
)

func (r *rig) refusesToOpen(cause string) {
	r.Helper()
	before := r.bytes()
	_, err := Open(r.path, r.opts)
	r.says(err, cause)
	r.says(err, r.path)
	same(r, "the file is as it was", bytes.Equal(r.bytes(), before), true)
}

func (r *rig) tamper(change func(*bbolt.Tx) error) {
	db, err := bbolt.Open(r.path, 0o600, nil)
	r.must(err)
	r.must(errors.Join(db.Update(change), db.Close()))
}

func TestRefusedFilesAreLeftAlone(t *testing.T) {
	write := func(data []byte) func(*rig) { return func(r *rig) { r.must(os.WriteFile(r.path, data, 0o600)) } }
	cut := func(pages int) func(*rig) {
		return func(r *rig) { r.must(os.Truncate(r.path, int64(pages*os.Getpagesize()))) }
	}
	tamper := func(change func(*bbolt.Tx) error) func(*rig) { return func(r *rig) { r.tamper(change) } }
	for name, c := range map[string]struct {
		spoil func(*rig)
		cause string
	}{
		"empty":            {write(nil), "is empty"},
		"a line of text":   {write([]byte("hello\n")), "not an authguard store"},
		"garbage":          {write(bytes.Repeat([]byte("garbage!"), 9000)), "not an authguard store"},
		"zeros":            {write(make([]byte, 1<<16)), "not an authguard store"},
		"cut to one page":  {cut(1), "too small"},
		"cut to two pages": {cut(2), "cut short"},
		"cut to six pages": {cut(6), "cut short"},
		"newer format": {tamper(func(tx *bbolt.Tx) error {
			return tx.Bucket([]byte(metaBucket)).Put([]byte(formatKey), fmt.Append(nil, store.Format+1))
		}), "use the newer release"},
		"another program's": {tamper(func(tx *bbolt.Tx) error { return tx.DeleteBucket([]byte(metaBucket)) }), "not an authguard store"},
		"no accounts":       {tamper(func(tx *bbolt.Tx) error { return tx.DeleteBucket([]byte(accountsBucket)) }), "accounts are missing"},
		"an account gone": {tamper(func(tx *bbolt.Tx) error {
			return tx.Bucket([]byte(accountsBucket)).Delete(accountKey(account.ID{Realm: "shop", Name: "user7"}))
		}), "checksum"},
		"wrong secret": {func(r *rig) {
			r.opts.Verify = func(s store.Secrets) error { return errors.New("needs secret " + s.Current) }
		}, "needs secret new"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 1000)
			r.fill(60)
			r.must(r.Close())
			c.spoil(r)
			r.refusesToOpen(c.cause)
		})
	}
}

func TestTheFormatIsRaisedWhileARealmIsShut(t *testing.T) {
	r := newRig(t, 100)
	formatAfter := func(change func(*store.Losses)) (format string) {
		r.must(r.ChangeLosses(t.Context(), change))
		r.reopen()
		r.must(r.file.db.View(func(tx *bbolt.Tx) error {
			format = string(tx.Bucket([]byte(metaBucket)).Get([]byte(formatKey)))
			return nil
		}))
		return format
	}
	same(r, "the format of a shut realm", formatAfter(func(l *store.Losses) { l.Lose("shop", "", 1) }), "2")
	same(r, "the format once it is open", formatAfter(func(l *store.Losses) { l.Accept("shop", 2) }), "1")
}

func TestSecondOpenerIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 1000)
		r.fill(1)
		r.refusesToOpen("another process has it open")
		r.must(r.enrol("alice"))

		// One that is on its way out is waited for.
		leaving := r.Store
		time.AfterFunc(time.Second, func() { _ = leaving.Close() }) // opening fails if this does
		r.open()
	})
}

// Bolt's first two pages are left out: it takes damage there for a write that a crash cut off, and goes back by one.
func TestAFlippedBitIsRefusedOrHarmless(t *testing.T) {
	r := newRig(t, 1000)
	r.fill(100)
	want := contents(t, r.Store)
	r.must(r.Close())
	whole, page, random, refused := r.bytes(), os.Getpagesize(), rand.New(rand.NewPCG(1, 0)), 0
	for start := 2 * page; start < len(whole); start += page {
		if !slices.ContainsFunc(whole[start:start+page], func(b byte) bool { return b != 0 }) {
			continue
		}
		for flip := range 32*8 + 32 { // each bit of the page's header and first element, then others
			data, at := slices.Clone(whole), start+flip/8
			if flip >= 32*8 {
				at = start + random.IntN(page)
			}
			data[at] ^= 1 << (flip % 8)
			r.must(os.Remove(r.path))
			r.must(os.WriteFile(r.path, data, 0o600))
			s, err := Open(r.path, r.opts)
			if err != nil {
				refused++
				same(r, "the file is as it was", bytes.Equal(r.bytes(), data), true)
				continue
			}
			r.Store = s
			same(r, fmt.Sprint("all is there after a flip at ", at), slices.Equal(contents(t, s), want), true)
			r.must(r.Close())
		}
	}
	same(r, "some were refused", refused > 0, true)
}

func TestFileSpoiledWhileOpen(t *testing.T) {
	for name, spoil := range map[string]func(r *rig, old []byte) error{
		"emptied":      func(r *rig, _ []byte) error { return os.Truncate(r.path, 0) },
		"cut":          func(r *rig, _ []byte) error { return os.Truncate(r.path, 10_000) },
		"zeroed":       func(r *rig, old []byte) error { return os.WriteFile(r.path, make([]byte, len(old)), 0o600) },
		"written over": func(r *rig, old []byte) error { return os.WriteFile(r.path, old, 0o600) },
		"replaced": func(r *rig, old []byte) error {
			return errors.Join(os.Remove(r.path), os.WriteFile(r.path, old, 0o600))
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 1000)
			r.fill(3)
			old := r.bytes()
			r.must(r.enrol("alice"))
			want := contents(t, r.Store)
			r.must(spoil(r, old))

			r.says(r.enrol("bob"), r.path)
			r.says(r.Health(), r.path)
			same(r, "memory is as it was", slices.Equal(contents(t, r.Store), want), true)
			same(r, "guesses", r.guess("carol", 5), 3)
			r.says(r.Close(), r.path)
		})
	}
}

func TestRemovedFileIsWrittenAnewAtTheEnd(t *testing.T) {
	r := newRig(t, 100_000)
	r.fill(3)
	r.flood("junk", 20_000) // more than one flush copies
	r.must(os.RemoveAll(filepath.Dir(r.path)))
	r.says(r.enrol("bob"), r.path)
	r.says(r.Health(), r.path)
	same(r, "guesses", r.guess("carol", 5), 3)
	r.survivesReopening()
}

func TestHealthComesBackWithNothingToWrite(t *testing.T) {
	r := newRig(t, 1000)
	r.must(os.Rename(r.path, r.path+".away"))
	r.says(r.enrol("bob"), r.path)
	r.must(os.Rename(r.path+".away", r.path))
	r.must(r.flush())
	r.must(r.Health())
}

func TestFaultIsReportedAndMadeGoodUnprompted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 1000)
		r.fill(1)
		r.must(os.Rename(r.path, r.path+".away"))
		r.guess("carol", 3)
		time.Sleep(time.Second)
		same(r, "reported", r.faults.Load() > 0, true)
		r.must(os.Rename(r.path+".away", r.path))
		time.Sleep(time.Second)
		r.must(r.Health())
		r.survivesReopening()
	})
}
