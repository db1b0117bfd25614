package login

import (
	"bytes"
	"encoding/json"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

const maxJSONDepth = 32

// sniffJSON returns body from its first visible character if some parser might
// take it for JSON. Lenient ones allow a comment first.
func sniffJSON(body []byte) []byte {
	doc := bytes.TrimLeftFunc(body, func(r rune) bool {
		return r == '\ufeff' || unicode.IsSpace(r) || unicode.IsControl(r)
	})
	if len(doc) == 0 || bytes.IndexByte([]byte("{[/#"), doc[0]) < 0 {
		return nil
	}
	return doc
}

// readJSON reads the first value of doc. Many apps ignore what follows it.
func (f *findings) readJSON(doc []byte) error {
	doc, err := firstValue(doc)
	if err != nil {
		return err
	}
	w := jsonWalker{findings: f, rest: doc}
	return w.value(make([]byte, 0, f.set.longest+utf8.UTFMax), 0, false)
}

// firstValue returns the valid object or array that doc starts with.
func firstValue(doc []byte) ([]byte, error) {
	depth, end := 0, 0
	for end < len(doc) {
		switch doc[end] {
		case '"':
			end += stringLen(doc[end:]) - 1
		case '{', '[':
			depth++
		case '}', ']':
			depth--
		}
		end++
		if depth > maxJSONDepth {
			return nil, malformed("the JSON body is nested too deeply")
		}
		if depth == 0 {
			break
		}
	}
	if !json.Valid(doc[:end]) {
		return nil, malformed("the body starts like JSON but is not valid JSON")
	}
	return doc[:end], nil
}

// stringLen returns the length, with quotes, of the string that s starts with.
func stringLen(s []byte) int {
	for i := 1; i < len(s); i++ {
		switch s[i] {
		case '\\':
			i++
		case '"':
			return i + 1
		}
	}
	return len(s)
}

// jsonWalker visits every member of a valid document, duplicates included.
// json.Decoder could, but allocates for each token that the client sends.
type jsonWalker struct {
	*findings
	rest          []byte
	values        int // non-empty values of configured fields so far
	namesInArrays int
}

// peek skips to the next value, key or closing bracket.
func (w *jsonWalker) peek() byte {
	for w.rest[0] <= ' ' || w.rest[0] == ',' || w.rest[0] == ':' {
		w.rest = w.rest[1:]
	}
	return w.rest[0]
}

func (w *jsonWalker) take(n int) []byte {
	token := w.rest[:n]
	w.rest = w.rest[n:]
	return token
}

// value reads one value, which has roles r and sits at the folded path.
func (w *jsonWalker) value(path []byte, r roles, inArray bool) error {
	w.named = w.named || r&nameRole != 0
	if r&nameRole != 0 && inArray {
		if w.namesInArrays++; w.namesInArrays > 1 {
			return malformed("the JSON body holds a batch of logins")
		}
	}
	switch w.peek() {
	case '{':
		before := w.values
		if err := w.object(path, inArray); err != nil || w.values > before {
			return err
		}
		return w.notText(r, []byte("{}"))
	case '[':
		if err := w.notText(r, []byte("[]")); err != nil {
			return err
		}
		return w.array(path)
	case '"':
		token := w.take(stringLen(w.rest))
		if r == 0 {
			return nil
		}
		return w.found(r, w.unquote(token))
	}
	n := 1
	for isAlnum(w.rest[n]) || w.rest[n] == '.' || w.rest[n] == '+' || w.rest[n] == '-' {
		n++
	}
	switch token := w.take(n); {
	case r == 0:
		return nil
	case token[0] == 'n':
		return w.found(r, nil)
	case isPlainInteger(token):
		return w.found(r, token)
	default:
		return w.notText(r, token)
	}
}

func (w *jsonWalker) object(path []byte, inArray bool) error {
	for w.take(1); w.peek() != '}'; {
		key := w.unquote(w.take(stringLen(w.rest)))
		child, r := w.match(path, key)
		if nul := bytes.IndexByte(key, 0); nul >= 0 && !w.set.leadsOn(child) {
			child, _ = w.match(path, key[:nul])
		}
		if err := w.value(child, r, inArray); err != nil {
			return err
		}
	}
	w.take(1)
	return nil
}

func (w *jsonWalker) array(path []byte) error {
	for w.take(1); w.peek() != ']'; {
		if err := w.value(path, 0, true); err != nil {
			return err
		}
	}
	w.take(1)
	return nil
}

func (w *jsonWalker) found(r roles, value []byte) error {
	if len(value) > 0 {
		w.values++
	}
	return w.record(r, value)
}

// notText handles a value that each language turns into a different string.
func (w *jsonWalker) notText(r roles, token []byte) error {
	if r&nameRole != 0 {
		return malformed("the user name in the JSON body is not a string")
	}
	if r&w.set.password != 0 {
		w.passwords++ // it may stand for several
	}
	return w.record(r, token)
}

func isPlainInteger(token []byte) bool {
	return isDigit(token[len(token)-1]) && !bytes.ContainsAny(token, ".eE") && string(token) != "-0"
}

// unquote decodes a valid JSON string. The result is good until the next call.
func (w *jsonWalker) unquote(token []byte) []byte {
	s := token[1 : len(token)-1]
	if bytes.IndexByte(s, '\\') < 0 {
		return s
	}
	// Escapes decode to UTF-8, so the bytes around them must be UTF-8 too.
	if !utf8.Valid(s) {
		w.latin1 = appendLatin1(w.latin1[:0], s)
		s = w.latin1
	}
	out := w.scratch(len(s))
	for len(s) > 0 {
		switch {
		case s[0] != '\\':
			out, s = append(out, s[0]), s[1:]
		case s[1] != 'u':
			i := bytes.IndexByte([]byte(`"\/bfnrt`), s[1])
			out, s = append(out, "\"\\/\b\f\n\r\t"[i]), s[2:]
		default:
			r := hex4(s[2:])
			s = s[6:]
			if bytes.HasPrefix(s, []byte(`\u`)) {
				if pair := utf16.DecodeRune(r, hex4(s[2:])); pair != utf8.RuneError {
					r, s = pair, s[6:]
				}
			}
			out = utf8.AppendRune(out, r)
		}
	}
	return out
}

func hex4(s []byte) rune {
	return unhex(s[0])<<12 | unhex(s[1])<<8 | unhex(s[2])<<4 | unhex(s[3])
}
