package login

import "bytes"

// bodyKind says what else the bytes of a form were read as.
type bodyKind int

const (
	plainBody      bodyKind = iota
	structuredBody          // JSON, or multipart that Content-Type does not admit to
	declaredMultipart
)

// readForm splits data at "&", and again at ";" as older parsers do.
func (f *findings) readForm(data []byte, kind bodyKind) error {
	for pair := range bytes.SplitSeq(data, []byte("&")) {
		if err := f.readPair(pair, kind); err != nil {
			return err
		}
		// Every part of a multipart body has "; name=" in its header.
		if kind == declaredMultipart || bytes.IndexByte(pair, ';') < 0 {
			continue
		}
		for piece := range bytes.SplitSeq(pair, []byte(";")) {
			if err := f.readPair(piece, kind); err != nil {
				return err
			}
		}
	}
	return nil
}

func (f *findings) readPair(pair []byte, kind bodyKind) error {
	key, value, _ := bytes.Cut(pair, []byte("="))
	if len(key) == 0 {
		return nil
	}
	// The quotes of `{"user":"a=b"}` are syntax, not part of a form field's
	// name. What comes before a cut still counts: PHP reads `user%00"` as `user`.
	quote := -1
	if kind != plainBody {
		quote = bytes.IndexByte(key, '"')
	}
	if quote >= 0 {
		key = f.unescape(key[:quote])
		key = key[:max(0, bytes.LastIndexAny(key, "\x00["))]
	} else {
		key = f.unescape(key)
	}
	r := f.matchFlat(key)
	if r == 0 {
		return nil
	}
	return f.record(r, f.unescape(value))
}

// unescape percent-decodes s, leaving bad escapes as they are, like PHP and
// Python. The result is good until the next call.
func (f *findings) unescape(s []byte) []byte {
	if indexEither(s, '%', '+') < 0 {
		return s
	}
	out := f.scratch(len(s))
	for i := 0; i < len(s); i++ {
		c := s[i]
		if c == '+' {
			c = ' '
		} else if c == '%' && i+2 < len(s) && unhex(s[i+1]) >= 0 && unhex(s[i+2]) >= 0 {
			c = byte(unhex(s[i+1])<<4 | unhex(s[i+2]))
			i += 2
		}
		out = append(out, c)
	}
	return out
}

func unhex(c byte) rune {
	switch c = lower(c); {
	case isDigit(c):
		return rune(c - '0')
	case 'a' <= c && c <= 'f':
		return rune(c-'a') + 10
	}
	return -1
}
