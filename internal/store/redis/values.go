package redis

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

// errDamaged marks a fault in one record, which is no outage.
var errDamaged = errors.New("a record in Redis is damaged")

func decimal(n int64) string { return strconv.FormatInt(n, 10) }

// token writes a number that Lua only compares, since it could not hold all 64 bits. Zero is empty.
func token(n uint64) string {
	if n == 0 {
		return ""
	}
	return strconv.FormatUint(n, 36)
}

// appendNumbers packs numbers as Lua's struct.unpack reads them with ">d".
func appendNumbers(buf []byte, numbers ...int64) []byte {
	for _, n := range numbers {
		buf = binary.BigEndian.AppendUint64(buf, math.Float64bits(float64(n)))
	}
	return buf
}

func readNumber(buf string) int64 {
	return int64(math.Float64frombits(binary.BigEndian.Uint64([]byte(buf[:8]))))
}

// encodeAccount puts a line before the JSON with what scripts need: the version and the standing.
func encodeAccount(a *account.Account, version string) (string, error) {
	data, err := json.Marshal(a)
	if err != nil {
		return "", err
	}
	// Never write what could not be read back as the same account.
	if back, err := account.Decode(data); err != nil {
		return "", err
	} else if back.ID != a.ID {
		return "", fmt.Errorf("the account name %q is not valid UTF-8", a.Name)
	}
	s := a.Standing()
	return fmt.Sprintf("%s %d %d %d %d\n%s", version, s.SuspendedUntil, s.LockedAt, s.LockedUntil, s.TrustAfter, data), nil
}

func decodeAccount(id account.ID, value string) (a *account.Account, version string, err error) {
	header, data, _ := strings.Cut(value, "\n")
	version, _, _ = strings.Cut(header, " ")
	if a, err = account.Decode([]byte(data)); err != nil {
		return nil, "", fmt.Errorf("%w: %w", errDamaged, err)
	}
	if a.ID != id {
		return nil, "", fmt.Errorf("%w: the key of %q holds the account of %q", errDamaged, id.Name, a.Name)
	}
	return a, version, nil
}

// seenSize is an address and a time. A trust is its expiry, then one of these for each address.
const seenSize = 16 + 8

func encodeTrust(t limiter.Trust) string {
	buf := appendNumbers(nil, t.Expires)
	for _, seen := range t.Seen {
		buf = appendNumbers(append(buf, seen.Where[:]...), seen.At)
	}
	return string(buf)
}

func decodeTrust(value string) (t limiter.Trust, err error) {
	if len(value)%seenSize != 8 {
		return t, fmt.Errorf("%w: a trust of %d bytes", errDamaged, len(value))
	}
	t.Expires = readNumber(value)
	for rest := value[8:]; rest != ""; rest = rest[seenSize:] {
		t.Seen = append(t.Seen, limiter.Seen{Where: limiter.Where([]byte(rest[:16])), At: readNumber(rest[16:])})
	}
	return t, nil
}

// encodeCount gives the fields and values that lua/count.lua describes.
func encodeCount(r limiter.Record) []string {
	t := &r.Tally
	fields := []string{"tail", strconv.Itoa(len(t.Events)), "run", strconv.Itoa(t.Run), "keep", decimal(t.Keep),
		"locked", decimal(t.LockedAt), "ends", decimal(t.LockedUntil), "barred", decimal(r.BarredUntil), "label", r.Label}
	for i, e := range t.Events {
		event := decimal(e.At)
		if e.Spelling != 0 || e.Credential != 0 {
			event += "," + token(e.Spelling) + "," + token(uint64(e.Credential)) + ","
		}
		fields = append(fields, strconv.Itoa(i), event)
	}
	return fields
}

// decodeCount leaves the record's Key to the caller.
func decodeCount(fields map[string]string) (limiter.Record, error) {
	sound := true
	number := func(text string, base int) (n uint64) {
		if text != "" {
			digits, negative := strings.CutPrefix(text, "-")
			parsed, err := strconv.ParseUint(digits, base, 64)
			n, sound = parsed, sound && err == nil
			if negative {
				n = -n
			}
		}
		return n
	}
	field := func(name string) int64 { return int64(number(fields[name], 10)) }

	r := limiter.Record{Label: fields["label"], BarredUntil: field("barred"), Tally: limiter.Tally{
		Run: int(field("run")), LockedAt: field("locked"), LockedUntil: field("ends"), Keep: field("keep"),
	}}
	for i, tail, shift := field("head"), field("tail"), field("shift"); i < tail && sound; i++ {
		at, rest, _ := strings.Cut(fields[decimal(i)], ",")
		spelling, rest, _ := strings.Cut(rest, ",")
		credential, _, _ := strings.Cut(rest, ",")
		sound = at != ""
		r.Tally.Events = append(r.Tally.Events, limiter.Event{
			At: max(int64(number(at, 10))+shift, 0), Spelling: number(spelling, 36), Credential: uint32(number(credential, 36)),
		})
	}
	if !sound || !r.Tally.Valid() {
		return r, fmt.Errorf("%w: a count", errDamaged)
	}
	return r, nil
}
