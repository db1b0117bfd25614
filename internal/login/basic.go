package login

import (
	"bytes"
	"encoding/base64"
	"net/http"
	"strings"
	"unicode/utf8"
)

const notBase64 = "the Basic credentials are not valid Base64"

// Basic reads r's Basic credentials, in any spelling that some app accepts.
// Every error is an *Unreadable, and comes with present set.
func Basic(r *http.Request) (l Login, present bool, err error) {
	headers := r.Header["Authorization"]
	for _, header := range headers {
		switch {
		case !hasPrefixFold(trimBlanks(header), "basic"):
			// Unicode's rules of case and space make "basic" of other words, as of "BASİC".
			if !schemeIsASCII(trimBlanks(header)) {
				return Login{}, true, malformed("the scheme of the Authorization header is not ASCII")
			}
			if hidesBasic(header) {
				return Login{}, true, malformed("the Authorization header holds Basic credentials after another scheme")
			}
		case len(headers) > 1:
			return Login{}, true, malformed("the request has more than one Authorization header")
		default:
			l, err = readBasic(header, r.Header)
			return l, true, err
		}
	}
	return Login{}, false, nil
}

// BasicPassword returns the password of a request that Basic has read without an error, or "" if there is none.
// Invalid UTF-8 is read as Latin-1.
func BasicPassword(r *http.Request) string {
	header := trimBlanks(r.Header.Get("Authorization"))
	if !hasPrefixFold(header, "basic") {
		return ""
	}
	decoded, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(trimBlanks(header[len("basic"):]), "="))
	if err != nil {
		return ""
	}
	_, password, _ := bytes.Cut(decoded, []byte(":"))
	return text(password)
}

func readBasic(header string, h http.Header) (Login, error) {
	padded := trimBlanks(trimBlanks(header)[len("basic"):])
	encoded := strings.TrimRight(padded, "=")
	var buf [256]byte
	name, c, err := decodeCredential(buf[:0], encoded)
	if err != nil {
		return Login{}, err
	}
	if bytes.ContainsFunc(name, isControl) {
		return Login{}, malformed("the user name holds a control character")
	}

	// Radicale decodes the credentials in the charset of the body.
	accept := isPlainCharset
	if !c.wideName {
		accept = isHarmlessCharset
	}
	for _, key := range [...]string{"Content-Type", "Content_type"} {
		for _, contentType := range h[key] {
			if !everyCharset(contentType, accept) {
				return Login{}, unsupported("the charset in Content-Type could change the Basic credentials")
			}
		}
	}

	// An app may take any other spelling for no credentials, and serve a public page.
	rest, usual := strings.CutPrefix(header, "Basic ")
	canonical := usual && rest == padded && len(padded) == (len(encoded)+3)/4*4 && !hasSpareBits(encoded)
	return Login{Name: text(name), Proves: canonical && c.hasPassword}, nil
}

type credential struct {
	hasPassword bool
	wideName    bool // some byte of the name is not ASCII
}

// decodeCredential appends the name in unpadded Base64 to dst. It works in
// blocks, so that a long password costs no allocation.
func decodeCredential(dst []byte, encoded string) (name []byte, c credential, err error) {
	if strings.ContainsAny(encoded, crlf) { // which the decoder would skip
		return nil, c, malformed(notBase64)
	}
	var in [128]byte
	var out [96]byte
	for encoded != "" {
		n := copy(in[:], encoded)
		encoded = encoded[n:]
		if n, err = base64.RawStdEncoding.Decode(out[:], in[:n]); err != nil {
			return nil, c, malformed(notBase64)
		}
		for _, b := range out[:n] {
			if b == 0 {
				return nil, c, malformed("the Basic credentials hold a NUL")
			}
			if c.hasPassword = c.hasPassword || b == ':'; !c.hasPassword {
				dst, c.wideName = append(dst, b), c.wideName || b >= utf8.RuneSelf
			}
		}
	}
	return dst, c, nil
}

// hasSpareBits reports whether the last character sets bits that encode nothing.
func hasSpareBits(encoded string) bool {
	switch len(encoded) % 4 {
	case 2:
		return !strings.Contains("AQgw", encoded[len(encoded)-1:])
	case 3:
		return !strings.Contains("AEIMQUYcgkosw048", encoded[len(encoded)-1:])
	}
	return false
}

func schemeIsASCII(header string) bool {
	for i := 0; i < len(header) && header[i] != ' '; i++ {
		if header[i] >= utf8.RuneSelf {
			return false
		}
	}
	return true
}

// cutBasic returns what follows the first "basic" that comes before a blank, which may be one of Unicode's.
func cutBasic(header string) (after string, found bool) {
	for {
		if header, found = cutFold(header, "basic"); header == "" {
			return "", false
		}
		if c := header[0]; c == ' ' || c == '\t' || c >= utf8.RuneSelf {
			return header, found
		}
	}
}

// hidesBasic spots `Other x, Basic ...`, which an app that searches the header
// with an unanchored pattern takes for Basic. The word alone is not enough: it
// may be part of a realm or a device's name.
func hidesBasic(header string) bool {
	header, _ = cutBasic(header)
	if _, again := cutBasic(header); again { // an app may take either one
		return true
	}
	// PHP's decoder skips whatever is not Base64.
	encoded := strings.Map(func(r rune) rune {
		if r < utf8.RuneSelf && isAlnum(byte(r)) || r == '+' || r == '/' {
			return r
		}
		return -1
	}, header)
	decoded, _ := base64.RawStdEncoding.DecodeString(encoded)
	name, _, hasPassword := bytes.Cut(decoded, []byte(":"))
	return hasPassword && len(name) > 0 && utf8.Valid(name)
}
