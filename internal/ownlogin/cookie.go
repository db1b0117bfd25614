package ownlogin

import (
	"crypto/cipher"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"net/http"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/profile"
)

const (
	// maxSealed bounds the decrypting that one request can ask for.
	maxSealed = 32
	// maxCookie is the most bytes of a name and a value that browsers keep.
	maxCookie = 4096
)

var (
	errDamaged   = errors.New("it was changed or cut short since it was sealed")
	errOtherSeal = errors.New("it is sealed under another key")
)

// cookie is one of the app's session cookies.
type cookie struct {
	name, value string
	// attributes starts with a semicolon, or is empty. It is sealed too, so that the cookie can be set again under another seal.
	attributes string
	// anonymous means that it was opened as no one's.
	anonymous bool
	// deleted means that the answer takes it away.
	deleted bool
}

func (c cookie) sameName(other cookie) bool { return c.name == other.name }

// replaces reports whether a browser would keep c in place of an earlier cookie.
func (c cookie) replaces(earlier cookie) bool {
	return c.sameName(earlier) && c.scope() == earlier.scope()
}

// scope is the domain and the path that the attributes give.
func (c cookie) scope() (scope [2]string) {
	for attribute := range strings.SplitSeq(c.attributes, ";") {
		switch name, value, _ := strings.Cut(attribute, "="); strings.ToLower(strings.TrimSpace(name)) {
		case "domain":
			scope[0] = strings.TrimSpace(value)
		case "path":
			scope[1] = strings.TrimSpace(value)
		}
	}
	return scope
}

func (c cookie) line() string { return c.name + "=" + c.value + c.attributes }

// seal is a key that cookies are sealed under. A cookie opens only with the context that it was sealed with.
type seal interface {
	mark() string
	seal(plain []byte, context string) ([]byte, error)
	open(sealed []byte, context string) ([]byte, error)
}

// signInSeal is the key of one sign-in. The cookie is pending or passed as the sign-in is.
type signInSeal struct{ aead cipher.AEAD }

func (signInSeal) mark() string { return profile.SealedSignIn }

func (s signInSeal) seal(plain []byte, context string) ([]byte, error) {
	return s.aead.Seal(nil, nil, plain, []byte(context)), nil
}

func (s signInSeal) open(sealed []byte, context string) ([]byte, error) {
	return s.aead.Open(sealed[:0], nil, sealed, []byte(context))
}

// anonymousSeal is the secret itself, so that a cookie which is no one's needs nothing stored.
type anonymousSeal struct{ ring *keys.Ring }

func (anonymousSeal) mark() string { return profile.SealedAnonymous }

func (s anonymousSeal) seal(plain []byte, context string) ([]byte, error) {
	return s.ring.Seal(plain, context)
}

func (s anonymousSeal) open(sealed []byte, context string) ([]byte, error) {
	return s.ring.Open(sealed, context)
}

// context binds a cookie to its realm, which holds no space, and to its name.
func (c cookie) context(realm string) string { return "cookie " + realm + " " + c.name }

// sealed ends in a checksum, which tells a damaged cookie from one of a sign-in that has ended.
func (c cookie) sealed(s seal, realm string) (cookie, error) {
	raw, err := s.seal([]byte(c.value+c.attributes), c.context(realm))
	c.value = s.mark() + base64.RawURLEncoding.EncodeToString(binary.BigEndian.AppendUint32(raw, crc32.ChecksumIEEE(raw)))
	return c, err
}

func (c cookie) open(s seal, realm string) (cookie, error) {
	encoded, ours := strings.CutPrefix(c.value, s.mark())
	if !ours {
		return cookie{}, errOtherSeal
	}
	raw, err := base64.RawURLEncoding.Strict().DecodeString(encoded)
	end := len(raw) - crc32.Size
	if err != nil || end < 0 || crc32.ChecksumIEEE(raw[:end]) != binary.BigEndian.Uint32(raw[end:]) {
		return cookie{}, errDamaged
	}
	plain, err := s.open(raw[:end], c.context(realm))
	if err != nil {
		return cookie{}, errOtherSeal
	}
	c.value, c.attributes = splitAttributes(string(plain))
	c.anonymous = s.mark() == profile.SealedAnonymous
	return c, nil
}

func splitAttributes(text string) (before, attributes string) {
	if i := strings.IndexByte(text, ';'); i >= 0 {
		return text[:i], text[i:]
	}
	return text, ""
}

// parseSetCookie reads a line as browsers do. net/http drops cookies that they take.
func parseSetCookie(line string) cookie {
	pair, attributes := splitAttributes(line)
	name, value, _ := strings.Cut(pair, "=")
	return cookie{name: strings.Trim(name, " \t"), value: strings.Trim(value, " \t"), attributes: attributes}
}

// addCookies leaves one Cookie header, as HTTP/1 servers expect.
func addCookies(h http.Header, cookies []cookie) {
	if len(cookies) == 0 {
		return
	}
	line := make([]byte, 0, 1024)
	for _, c := range cookies {
		line = append(append(append(append(line, "; "...), c.name...), '='), c.value...)
	}
	// Ours come first, so that no odd cookie of the client's can swallow them.
	for _, other := range h["Cookie"] {
		line = append(append(line, "; "...), other...)
	}
	h["Cookie"] = append(h["Cookie"][:0], string(line[len("; "):]))
}
