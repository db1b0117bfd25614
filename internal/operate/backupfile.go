package operate

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"time"
	"unique"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// A backup is lines of JSON: the Header, as many accounts, counts and trusts as
// that says, and a trailer with the MAC of the SHA-256 of all before it.

// MaxBackup is the size in bytes of the largest backup that is read.
const MaxBackup int64 = 2 << 30

const (
	maxLine       = 64 << 20
	headerStart   = `{"authguard_backup":`
	trailerStart  = `{"mac":"`
	trailerFinish = "\"}\n"
)

// Header is the first line of a backup.
type Header struct {
	Format   int       `json:"authguard_backup"`
	Created  time.Time `json:"created"`
	SecretID string    `json:"secret_id"`
	Accounts int       `json:"accounts"`
	Counts   int       `json:"counts"`
	Trust    int       `json:"trust"`
}

// countLine is a limiter.Record with its scope spelled out.
type countLine struct {
	Realm       string        `json:"realm,omitempty"`
	Action      string        `json:"action"`
	Key         string        `json:"key"`
	Copy        limiter.Copy  `json:"copy,omitempty"`
	Shared      bool          `json:"shared,omitempty"`
	Who         uint64        `json:"who,omitempty,string"`
	Where       netip.Addr    `json:"where"`
	Label       string        `json:"label,omitempty"`
	Tally       limiter.Tally `json:"tally"`
	BarredUntil int64         `json:"barred_until,omitempty"`
}

func trailer(mac []byte) string { return trailerStart + hex.EncodeToString(mac) + trailerFinish }

// Encode writes the backup as a file.
func (b *Backup) Encode(w io.Writer) error {
	sum := sha256.New()
	buffered := bufio.NewWriterSize(io.MultiWriter(w, sum), 64<<10)
	enc := json.NewEncoder(buffered)
	err := enc.Encode(b.Header)
	for i := 0; err == nil && i < len(b.accounts); i++ {
		err = enc.Encode(b.accounts[i])
	}
	for i := 0; err == nil && i < len(b.counts); i++ {
		r := &b.counts[i]
		scope := r.Key.Scope.Value()
		err = enc.Encode(countLine{
			scope.Realm, scope.Action, scope.Key, scope.Copy, scope.Shared,
			r.Key.Who, netip.AddrFrom16(r.Key.Where), r.Label, r.Tally, r.BarredUntil,
		})
	}
	for i := 0; err == nil && i < len(b.trust); i++ {
		err = enc.Encode(b.trust[i])
	}
	if err == nil {
		err = buffered.Flush()
	}
	if err == nil {
		_, err = io.WriteString(w, trailer(b.ring.MAC(keys.Backup, string(sum.Sum(nil)))))
	}
	return err
}

var (
	errNotBackup = errors.New("the file is not an authguard backup")
	errCutShort  = errors.New("the backup is cut short")
	errAltered   = errors.New("the backup has been damaged or altered")
)

// ReadHeader reads the beginning of a backup of any format. It vouches for nothing.
func ReadHeader(file io.Reader) (Header, error) {
	line, err := bufio.NewReader(file).ReadSlice('\n')
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, bufio.ErrBufferFull) {
		return Header{}, err
	}
	return parseHeader(line)
}

func parseHeader(line []byte) (h Header, err error) {
	if !bytes.HasPrefix(line, []byte(headerStart)) {
		return h, errNotBackup
	}
	// A newer format may give the other fields other types.
	if err := json.Unmarshal(line, &h); err != nil && h.Format <= store.Format {
		return h, errAltered
	}
	return h, nil
}

// wholeLines keeps the line end, which the MAC covers.
func wholeLines(data []byte, atEOF bool) (int, []byte, error) {
	if i := bytes.IndexByte(data, '\n'); i >= 0 {
		return i + 1, data[:i+1], nil
	}
	if atEOF && len(data) > 0 {
		return 0, nil, errCutShort
	}
	return 0, nil, nil
}

func readBackup(file io.Reader, ring *keys.Ring) (*Backup, error) {
	buffered := bufio.NewReader(file)
	if start, _ := buffered.Peek(len(headerStart)); string(start) != headerStart {
		return nil, errNotBackup
	}
	lines, sum := bufio.NewScanner(buffered), sha256.New()
	lines.Buffer(nil, maxLine)
	lines.Split(wholeLines)
	read := func(n int, take func(line []byte) error) error {
		for range n {
			if !lines.Scan() {
				if lines.Err() != nil {
					return lines.Err()
				}
				return errCutShort
			}
			if err := take(lines.Bytes()); err != nil {
				return err
			}
			sum.Write(lines.Bytes())
		}
		return nil
	}

	b := &Backup{ring: ring}
	err := read(1, b.takeHeader)
	for _, part := range []struct {
		lines int
		take  func([]byte) error
	}{{b.Accounts, b.takeAccount}, {b.Counts, b.takeCount}, {b.Trust, b.takeTrust}} {
		if err == nil {
			err = read(part.lines, part.take)
		}
	}
	if err == nil {
		err = read(1, func(line []byte) error { return checkTrailer(line, sum.Sum(nil), ring) })
	}
	if err == nil && (lines.Scan() || lines.Err() != nil) {
		err = errAltered
	}
	if err != nil {
		return nil, err
	}
	return b, nil
}

func checkTrailer(line, digest []byte, ring *keys.Ring) error {
	mac, _ := hex.DecodeString(string(bytes.TrimSuffix(bytes.TrimPrefix(line, []byte(trailerStart)), []byte(trailerFinish))))
	if ok, _ := ring.Verify(keys.Backup, mac, string(digest)); !ok || string(line) != trailer(mac) {
		return errAltered
	}
	return nil
}

func (b *Backup) takeHeader(line []byte) (err error) {
	if b.Header, err = parseHeader(line); err != nil {
		return err
	}
	if err := store.CheckFormat(b.Format); err != nil {
		return fmt.Errorf("the backup cannot be read: %w", err)
	}
	if !b.ring.Has(b.SecretID) {
		return errors.New("the backup was made under a secret that this Caddy lacks; list that one too, as in `secret <current> <older>`")
	}
	return nil
}

func (b *Backup) takeAccount(line []byte) error {
	a, err := account.Decode(line)
	// Strict order rules out a name that comes twice, which a store's Update does not allow.
	if err != nil || len(b.accounts) > 0 && byID(b.accounts[len(b.accounts)-1], a) >= 0 {
		return errAltered
	}
	b.accounts = append(b.accounts, a)
	return nil
}

func inRange(at int64) bool { return at >= 0 && at <= limiter.Never }

func (b *Backup) takeCount(line []byte) error {
	var c countLine
	if json.Unmarshal(line, &c) != nil || !c.Tally.Valid() || c.Copy > limiter.TrustedDevice || !inRange(c.BarredUntil) {
		return errAltered
	}
	scope := unique.Make(limiter.Scope{Realm: c.Realm, Action: c.Action, Key: c.Key, Copy: c.Copy, Shared: c.Shared})
	b.counts = append(b.counts, limiter.Record{
		Key: limiter.Key{Scope: scope, Who: c.Who, Where: c.Where.As16()}, Label: c.Label, Tally: c.Tally, BarredUntil: c.BarredUntil,
	})
	return nil
}

func (b *Backup) takeTrust(line []byte) error {
	var t limiter.Trust
	if json.Unmarshal(line, &t) != nil || !inRange(t.Expires) || len(t.Seen) > limiter.TrustedAddresses ||
		slices.ContainsFunc(t.Seen, func(s limiter.Seen) bool { return !inRange(s.At) }) {
		return errAltered
	}
	b.trust = append(b.trust, t)
	return nil
}
