package local

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime/debug"
	"slices"
	"strconv"
	"sync"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
)

// The file has three buckets. Meta holds the format, the secrets' IDs, the losses and
// the checksum, accounts one JSON record for each, and counts the journal.
const (
	metaBucket     = "meta"
	accountsBucket = "accounts"
	countsBucket   = "counts"
	formatKey      = "format"
	secretsKey     = "secrets"
	lossesKey      = "losses"
	sumKey         = "sum"
)

// lockWait is how long to wait for a Caddy that is on its way out to let go of the file.
const lockWait = 2 * time.Second

type file struct {
	path    string
	journal journal

	mu      sync.Mutex
	db      *bbolt.DB
	opened  fs.FileInfo
	version int   // of the last transaction
	fault   error // of the last write
	broken  error // for good: bolt cannot be trusted after a panic
}

// openFile fills s from the file. It reads all of it before it opens it for
// writing, so a file that it refuses is left byte for byte as it was.
func openFile(path string, s *Store) (*file, error) {
	f := &file{path: path}
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist) && s.opts.MustExist:
		err = store.ErrMissing
	case errors.Is(err, fs.ErrNotExist):
		if err = keys.Publish(path, create); err == nil && s.opts.Warn != nil {
			s.opts.Warn("created a new store at " + path + ", in which no one is enrolled yet")
		}
	case err == nil && info.Size() == 0:
		err = errors.New("the file is empty; put back a copy, or remove it to start with no accounts")
	}
	if err == nil {
		err = catchPanic(func() error { return f.open(s) })
	}
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		err = errors.New("another process has it open; give each Caddy a path of its own, or use `store redis`")
	case errors.Is(err, bolterrors.ErrInvalid):
		err = errors.New("it is not an authguard store, or its beginning is damaged")
	}
	if err != nil {
		return nil, fmt.Errorf("opening the store %s: %w", path, err)
	}
	return f, nil
}

func create(path string) error {
	db, err := bbolt.Open(path, 0o600, nil)
	if err != nil {
		return err
	}
	return errors.Join(db.Update(func(tx *bbolt.Tx) error {
		for _, name := range []string{metaBucket, accountsBucket, countsBucket} {
			if _, err := tx.CreateBucket([]byte(name)); err != nil {
				return err
			}
		}
		return record(tx, func(l *ledger) error {
			return l.put(metaBucket, []byte(formatKey), []byte(strconv.Itoa(store.FirstFormat)))
		})
	}), db.Close())
}

// catchPanic turns the panics with which bolt meets a damaged file into errors.
func catchPanic(use func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("%w: %v", errDamaged, p)
		}
	}()
	return use()
}

var (
	errDamaged = errors.New("the file is damaged")
	errRemoved = errors.New("was removed while in use")
)

func (f *file) open(s *Store) (err error) {
	if f.version, err = f.read(s); err != nil {
		return err
	}
	if f.db, err = bbolt.Open(f.path, 0o600, &bbolt.Options{Timeout: lockWait, FreelistType: bbolt.FreelistMapType}); err != nil {
		return err
	}
	err = f.db.View(func(tx *bbolt.Tx) error {
		if tx.ID() != f.version {
			return bolterrors.ErrTimeout // someone wrote between the two openings
		}
		return catchPanic(func() error { return checkFreePages(tx) })
	})
	if err == nil {
		f.opened, err = os.Stat(f.path)
	}
	if err != nil {
		return errors.Join(err, f.db.Close())
	}
	return nil
}

func (f *file) read(s *Store) (version int, err error) {
	db, err := bbolt.Open(f.path, 0o600, &bbolt.Options{Timeout: lockWait, ReadOnly: true})
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	err = db.View(func(tx *bbolt.Tx) error {
		version = tx.ID()
		if info, err := os.Stat(f.path); err == nil && info.Size() < tx.Size() {
			return fmt.Errorf("%w: it has been cut short", errDamaged)
		}
		if err := checkTree(f.path, tx); err != nil {
			return err
		}
		if err := readMeta(tx, s); err != nil {
			return err
		}
		err := tx.Bucket([]byte(accountsBucket)).ForEach(func(key, value []byte) error {
			a, err := readAccount(key, value)
			if err == nil {
				s.put(a)
			}
			return err
		})
		if err != nil {
			return err
		}
		return f.journal.replay(tx.Bucket([]byte(countsBucket)), s.table, s.Now())
	})
	return version, err
}

func readAccount(key, value []byte) (*account.Account, error) {
	a, err := account.Decode(value)
	if err == nil && !bytes.Equal(key, accountKey(a.ID)) {
		return nil, fmt.Errorf("the account of %q is filed under another name", a.Name)
	}
	return a, err
}

func readMeta(tx *bbolt.Tx, s *Store) error {
	meta := tx.Bucket([]byte(metaBucket))
	if meta == nil {
		return store.CheckFormat(0)
	}
	format, _ := strconv.Atoi(string(meta.Get([]byte(formatKey)))) // zero, which is refused, if it is no number
	if err := store.CheckFormat(format); err != nil {
		return err
	}
	if err := checkRows(tx); err != nil {
		return err
	}
	if raw := meta.Get([]byte(secretsKey)); raw != nil {
		if err := json.Unmarshal(raw, &s.secrets); err != nil {
			return fmt.Errorf("%w: %w", errDamaged, err)
		}
	}
	if raw := meta.Get([]byte(lossesKey)); raw != nil {
		if err := json.Unmarshal(raw, s.Losses()); err != nil {
			return fmt.Errorf("%w: %w", errDamaged, err)
		}
	}
	if s.opts.Verify == nil {
		return nil
	}
	return s.opts.Verify(s.secrets)
}

// intact notices a file that was removed, replaced or cut, where writes would go unseen. It needs mu.
func (f *file) intact() error {
	if f.broken != nil {
		return f.broken
	}
	info, err := os.Stat(f.path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%s %w; move it back, or restart Caddy, which writes it anew as it stops", f.path, errRemoved)
	case err != nil:
		return err
	case !os.SameFile(info, f.opened) || info.Size() < f.opened.Size():
		return fmt.Errorf("%s was replaced or cut short while in use; run `caddy authguard backup` before Caddy stops", f.path)
	}
	f.opened = info
	return nil
}

func (f *file) write(fill func(*ledger) error) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.fault = f.intact(); f.fault != nil {
		return f.fault
	}
	var version int
	err := catchPanic(func() error {
		return f.db.Update(func(tx *bbolt.Tx) error {
			// Bolt would go on with its own list of free pages, and wreck the copy.
			if version = tx.ID(); version <= f.version {
				return fmt.Errorf("%w: an older copy was written over it while in use", errDamaged)
			}
			return record(tx, fill)
		})
	})
	if err == nil {
		f.version = version
		return nil
	}
	f.fault = fmt.Errorf("writing %s: %w", f.path, err)
	if errors.Is(err, errDamaged) {
		f.broken = f.fault
	}
	return f.fault
}

// check tries an empty write after one that failed, so that health need not wait for the next login.
func (f *file) check() error {
	if f.health() == nil {
		return nil
	}
	return f.write(func(*ledger) error { return nil })
}

func (f *file) health() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.intact(); err != nil {
		return err
	}
	return f.fault
}

func (f *file) close() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.broken != nil {
		return f.broken // bolt may still hold its own lock
	}
	return f.db.Close()
}

func accountKey(id account.ID) []byte { return []byte(id.Realm + "\x00" + id.Name) }

func (f *file) putAccounts(accounts []*account.Account) error {
	type row struct{ key, value []byte }
	rows := make([]row, len(accounts))
	for i, a := range accounts {
		value, err := json.Marshal(a)
		if err != nil {
			return err
		}
		rows[i] = row{accountKey(a.ID), value}
		// One row that cannot be read back would stop every later start.
		if _, err := readAccount(rows[i].key, value); err != nil {
			return fmt.Errorf("refusing to store an account that could not be read back: %w", err)
		}
	}
	// Bolt splits pages only at commit, so a large batch out of order takes quadratic time.
	slices.SortFunc(rows, func(a, b row) int { return bytes.Compare(a.key, b.key) })
	return f.write(func(l *ledger) error {
		for _, r := range rows {
			if err := l.put(accountsBucket, r.key, r.value); err != nil {
				return err
			}
		}
		return nil
	})
}

func (f *file) putSecrets(secrets store.Secrets) error {
	value, err := json.Marshal(secrets)
	if err != nil {
		return err
	}
	return f.write(func(l *ledger) error { return l.put(metaBucket, []byte(secretsKey), value) })
}
