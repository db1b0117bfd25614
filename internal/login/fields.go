package login

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

// roles says what a field is for: bit 0 the name, bit i+1 the i-th `only` field, and the next bit the password.
type roles uint64

const nameRole roles = 1

const maxOnly = 63

func onlyRole(i int) roles { return 2 << i }

type field struct {
	key   string // folded
	roles roles
}

// fieldSet holds the configured fields by their folded names.
type fieldSet struct {
	fields   []field
	parents  []string   // "a", for a field "a.b"
	allowed  [][]string // the values of each `only` field
	longest  int
	password roles // 0 if there is no password field
	// leaves has the ASCII letters and digits of each name field's last step: "b", for "a.b".
	leaves []string
}

func (s *fieldSet) addName(name string) error {
	leaf := strings.TrimRight(name, ".[]")
	leaf = leaf[strings.LastIndexAny(leaf, ".[")+1:]
	s.leaves = append(s.leaves, string(slices.DeleteFunc(foldName(leaf), func(c byte) bool { return !isAlnum(c) })))
	return s.add(name, nameRole)
}

func (s *fieldSet) addOnly(o Only) error {
	if len(o.Values) == 0 {
		return fmt.Errorf("only: field %q has no value", o.Field)
	}
	known := s.rolesOf(foldName(o.Field))
	for i := range s.allowed {
		if known&onlyRole(i) != 0 {
			s.allowed[i] = append(s.allowed[i], o.Values...)
			return nil
		}
	}
	if len(s.allowed) == maxOnly {
		return fmt.Errorf("only: more than %d fields", maxOnly)
	}
	s.allowed = append(s.allowed, append([]string(nil), o.Values...))
	return s.add(o.Field, onlyRole(len(s.allowed)-1))
}

func (s *fieldSet) add(name string, r roles) error {
	key := foldName(name)
	if len(key) == 0 {
		return fmt.Errorf("field %q has no letter or digit", name)
	}
	s.fields = append(s.fields, field{string(key), r})
	s.longest = max(s.longest, len(key))
	for i, c := range name {
		if c == '.' || c == '[' {
			s.parents = append(s.parents, string(foldName(name[:i])))
		}
	}
	return nil
}

func (s *fieldSet) rolesOf(key []byte) (r roles) {
	for _, f := range s.fields {
		if f.key == string(key) {
			r |= f.roles
		}
	}
	return r
}

// leadsOn reports whether some field starts with key.
func (s *fieldSet) leadsOn(key []byte) bool {
	for _, f := range s.fields {
		if len(f.key) >= len(key) && f.key[:len(key)] == string(key) {
			return true
		}
	}
	return false
}

// isSibling tells `user[password]` from `user[0]` when `user` and `user.name`
// are both configured. rest is what follows the bracket.
func (s *fieldSet) isSibling(key, rest []byte) bool {
	if len(rest) == 0 || rest[0] == ']' || isDigit(rest[0]) {
		return false
	}
	for _, p := range s.parents {
		if p == string(key) {
			return true
		}
	}
	return false
}

// folder reduces field names to their letters and digits in lower case.
type folder struct {
	latin1, normal []byte
}

func foldName(name string) []byte { return new(folder).fold(nil, []byte(name), math.MaxInt) }

// fold appends the folded name to dst. It stops once dst is longer than limit.
func (f *folder) fold(dst, name []byte, limit int) []byte {
	start := len(dst)
	for _, c := range name {
		if c >= utf8.RuneSelf {
			return f.foldUnicode(dst[:start], name, limit)
		}
		if len(dst) > limit {
			break
		}
		if isAlnum(c) {
			dst = append(dst, lower(c))
		}
	}
	return dst
}

func (f *folder) foldUnicode(dst, name []byte, limit int) []byte {
	if !utf8.Valid(name) {
		f.latin1 = appendLatin1(f.latin1[:0], name)
		name = f.latin1
	}
	// Not norm.Iter, which panics on some keys when it is reused.
	f.normal = norm.NFKC.Append(f.normal[:0], name...)
	for rest := f.normal; len(rest) > 0 && len(dst) <= limit; {
		r, size := utf8.DecodeRune(rest)
		rest = rest[size:]
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			dst = utf8.AppendRune(dst, unicode.ToLower(unicode.ToUpper(r)))
		}
	}
	return dst
}

// match appends the folded name to path and returns the roles of every field
// that an app might take it for: whole, cut at a NUL (PHP) or cut at a bracket.
func (f *findings) match(path, name []byte) ([]byte, roles) {
	var r roles
	for len(path) <= f.set.longest {
		i := indexEither(name, 0, '[')
		if i < 0 {
			path = f.fold(path, name, f.set.longest)
			return path, r | f.set.rolesOf(path)
		}
		path = f.fold(path, name[:i], f.set.longest)
		if name[i] == 0 || !f.set.isSibling(path, name[i+1:]) {
			r |= f.set.rolesOf(path)
		}
		name = name[i+1:]
	}
	return path, r
}

// matchFlat is match for a name that has no parent.
func (f *findings) matchFlat(name []byte) (r roles) {
	f.path, r = f.match(f.path[:0], name)
	return r
}

func indexEither(s []byte, a, b byte) int {
	for i, c := range s {
		if c == a || c == b {
			return i
		}
	}
	return -1
}
