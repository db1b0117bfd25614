package importer

import (
	"fmt"
	"slices"
	"strings"
	"unicode"
)

// A field is a column of a CSV file, a parameter of a URI or a key in JSON.
type field int

const (
	fieldUser field = iota
	fieldSecret
	fieldType
	fieldDigits
	fieldPeriod
	fieldAlgorithm
	fieldCounter
	fieldEmail
	fieldCount

	ignored field = -1
)

func (f field) String() string {
	return [fieldCount]string{"user", "secret", "type", "digits", "period", "algorithm", "counter", "email"}[f]
}

// canonical keeps only letters and digits, so "E-Mail" is "email".
func canonical(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, name)
}

func fieldNamed(name string) field {
	switch canonical(name) {
	case "user", "username":
		return fieldUser
	case "secret", "totpsecret":
		return fieldSecret
	case "type":
		return fieldType
	case "digits", "totpcodelength":
		return fieldDigits
	case "period":
		return fieldPeriod
	case "algorithm":
		return fieldAlgorithm
	case "counter":
		return fieldCounter
	case "email", "emailaddress":
		return fieldEmail
	default:
		return ignored
	}
}

// entraField knows the names of Entra's and Token2's CSV. They count where ours for the same field is absent.
func entraField(name string) field {
	switch canonical(name) {
	case "upn", "userprincipalname":
		return fieldUser
	case "secretkey":
		return fieldSecret
	case "timeinterval":
		return fieldPeriod
	default:
		return ignored
	}
}

// A column says how to read the values under one name.
type column struct {
	field field
	entra bool
	// The rest is for a name that is no field.
	validity      validity
	label, unused string
}

// unescape undoes Entra's doubling of the apostrophe in a name.
func (c *column) unescape(value string) string {
	if c.entra && c.field == fieldUser {
		return strings.ReplaceAll(value, "''", "'")
	}
	return value
}

// layout says what each name stands for. An unknown name is not used, unless
// it may be meant as a known one: its default would then give wrong codes
// without a word, so that is an error. what is "column", "parameter" or "key".
func layout(names []string, what string) ([]column, error) {
	columns := make([]column, len(names))
	var place [fieldCount]int // from 1
	for i, name := range names {
		f := fieldNamed(name)
		if columns[i].field = f; f == ignored {
			continue
		}
		if place[f] != 0 {
			return nil, fmt.Errorf("%ss %d and %d both give the %s; keep one", what, place[f], i+1, f)
		}
		place[f] = i + 1
	}
	for i, name := range names {
		if columns[i].field != ignored {
			continue
		}
		if f := entraField(name); f != ignored && place[f] == 0 {
			columns[i], place[f] = column{field: f, entra: true}, i+1
		}
	}
	for i, name := range names {
		c := &columns[i]
		if c.field != ignored {
			continue
		}
		plain := canonical(name)
		if plain == "" || plain == "issuer" {
			continue
		}
		for f := range fieldCount {
			if misspelt(plain, f) || place[f] == 0 && suggests(plain, f) {
				return nil, fmt.Errorf("%s %d is unknown but looks like %q; spell it so, or remove it", what, i+1, f)
			}
		}
		c.validity, c.label = validityNamed(plain), fmt.Sprint(what, " ", i+1)
		if isWords(name) {
			c.label = fmt.Sprintf("the %s %q", what, name)
		}
		if c.validity == otherColumn {
			c.unused = c.label + " was not used"
		}
	}
	return columns, nil
}

// isWords reports whether a name is safe to show: short, and in no way like a secret.
func isWords(name string) bool {
	words := strings.FieldsFunc(name, func(r rune) bool { return strings.ContainsRune(" _-./()", r) })
	return len(name) <= 40 && !looksRandom(name) && !slices.ContainsFunc(words, func(word string) bool {
		return len(word) >= 16 || strings.ContainsFunc(word, func(r rune) bool { return !unicode.IsLetter(r) })
	})
}

// misspelt reports whether name is one slip of the finger from f's, or two from a long one.
func misspelt(name string, f field) bool {
	switch {
	case name == "used" || name == "country" || name == "county":
		return false
	case f == fieldAlgorithm:
		return withinEdits(name, f.String(), 2)
	case f == fieldDigits && withinEdits(name, "totpcodelength", 2), f == fieldSecret && withinEdits(name, "totpsecret", 2):
		return true
	default:
		return withinEdits(name, f.String(), 1)
	}
}

// suggests reports whether name is what another tool might call f.
func suggests(name string, f field) bool {
	switch f {
	case fieldUser:
		return false // a missing user is reported anyway
	case fieldSecret:
		return strings.Contains(name, "secret") || name == "seed" || name == "key"
	case fieldType:
		return name == "tokentype" || name == "otptype"
	case fieldDigits:
		return strings.Contains(name, "digit") || strings.HasSuffix(name, "length") || name == "otplen"
	case fieldPeriod:
		return strings.Contains(name, "period") || strings.Contains(name, "interval") || strings.HasSuffix(name, "step")
	case fieldAlgorithm:
		return strings.Contains(name, "algo") || slices.Contains([]string{"alg", "hash", "hashlib", "digest"}, name)
	case fieldCounter:
		return strings.Contains(name, "counter") || name == "count" || name == "movingfactor"
	default:
		return strings.HasSuffix(name, "mail")
	}
}

// withinEdits allows n insertions, deletions, changes or swaps of neighbours.
func withinEdits(a, b string, n int) bool {
	for a != "" && b != "" && a[0] == b[0] {
		a, b = a[1:], b[1:]
	}
	if a == "" || b == "" {
		return len(a)+len(b) <= n
	}
	if n == 0 {
		return false
	}
	swapped := len(a) > 1 && len(b) > 1 && a[0] == b[1] && a[1] == b[0]
	return withinEdits(a[1:], b, n-1) || withinEdits(a, b[1:], n-1) || withinEdits(a[1:], b[1:], n-1) ||
		swapped && withinEdits(a[2:], b[2:], n-1)
}
