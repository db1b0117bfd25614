package limiter

import (
	"crypto/sha256"
	"encoding/binary"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"
)

// Fold gives the spelling that counts and accounts go by: trimmed, NFKC and case-folded.
func Fold(name string) string {
	if isASCII(name) {
		return strings.ToLower(strings.TrimFunc(name, isBlank))
	}
	// A stray byte would hide the letter after it from NFKC.
	name = strings.ToValidUTF8(name, "\uFFFD")
	// Folding can undo a normal form, and NFKC can yield spaces, hence this order.
	folded := cases.Fold().String(norm.NFKC.String(name))
	// Unicode folds İ to an i with a second dot, where many apps take it for a plain i.
	for strings.Contains(folded, "i\u0307") {
		folded = strings.ReplaceAll(folded, "i\u0307", "i")
	}
	folded = norm.NFKC.String(folded)
	// Cherokee folds to upper case in Unicode and both ways in x/text; lower case settles it.
	return strings.ToLower(strings.TrimFunc(folded, isBlank))
}

// isBlank covers what any common language trims: Python and Java go beyond
// Unicode's spaces to control characters, and JavaScript to the byte-order mark.
func isBlank(r rune) bool { return r <= ' ' || r == '\uFEFF' || unicode.IsSpace(r) }

func isASCII(s string) bool {
	for i := range len(s) {
		if s[i] >= utf8.RuneSelf {
			return false
		}
	}
	return true
}

// Name is a user name as the rules see it. The zero Name is no name.
type Name struct {
	Folded string
	// ID stands for the realm and the folded name.
	ID uint64
	// Spelling stands for the exact name, and is zero if that is the folded one.
	Spelling uint64
}

// NameOf prepares a name that a client sent.
func NameOf(realm, exact string) Name {
	n := Name{Folded: Fold(exact)}
	if n.Folded == "" {
		return Name{}
	}
	n.ID = digest('n', realm, n.Folded)
	if exact != n.Folded {
		n.Spelling = digest('s', realm, exact)
	}
	return n
}

// ValueID stands for the realm and the value of a placeholder key.
func ValueID(realm, value string) uint64 { return digest('v', realm, value) }

// digest is never zero. It takes no secret, so counts outlive a change of
// secret and move between stores; matching a given name costs 2^63 hashes.
func digest(domain byte, realm, text string) uint64 {
	var room [128]byte
	buf := binary.AppendUvarint(append(room[:0], domain), uint64(len(realm)))
	sum := sha256.Sum256(append(append(buf, realm...), text...))
	return binary.BigEndian.Uint64(sum[:]) | 1
}
