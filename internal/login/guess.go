package login

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"net/http"
	"slices"
	"strings"
)

// Guess is what a login tries. Both Password and Digest give the password away, so neither may be kept without a key.
type Guess struct {
	// Password is "" if it is missing, empty or Doubled. Invalid UTF-8 is read as Latin-1.
	Password string
	// Doubled means that the field came more than once or was not text, so that apps differ on what was tried.
	Doubled bool
	// Digest covers the method, path, Content-Type, query and body, less the values of the CSRF fields and a multipart
	// boundary. It leaves out the host and the other headers.
	Digest [sha256.Size]byte
}

// ReadPasswords makes Read give a Guess, with the password from any of fields. The values of the csrf fields, which
// must be spelled exactly, stay out of its digest. Call it once, before the Reader is used.
func (rd *Reader) ReadPasswords(fields, csrf []string) error {
	s := &rd.fields
	if len(s.allowed) == maxOnly {
		return errors.New("a password field cannot stand beside so many only fields")
	}
	s.password = onlyRole(len(s.allowed))
	for _, name := range fields {
		if s.rolesOf(foldName(name))&^s.password != 0 {
			return fmt.Errorf("field %q cannot hold the password, as it has another use", name)
		}
		if err := s.add(name, s.password); err != nil {
			return err
		}
	}
	for _, name := range csrf {
		if name == "" || newFindings(s).matchFlat([]byte(name)) != 0 {
			return fmt.Errorf("field %q cannot be a CSRF field, as it is empty or has another use", name)
		}
	}
	rd.csrf = slices.Clone(csrf)
	return nil
}

func (rd *Reader) guess(f *findings, r *http.Request, body []byte, boundary string) *Guess {
	g := &Guess{Doubled: f.passwords > 1}
	if !g.Doubled {
		g.Password = text([]byte(f.password))
	}
	d := digest{Hash: sha256.New(), csrf: rd.csrf}
	contentType := r.Header.Get("Content-Type")
	// With two readings, what one takes for a token or a boundary may be part of the other's password.
	exact := f.doubtful || g.Doubled
	if exact {
		d.csrf = nil
	} else if boundary != "" {
		at := strings.LastIndex(contentType, boundary)
		contentType = contentType[:at] + contentType[at+len(boundary):]
	}
	for _, s := range [...]string{r.Method, r.URL.EscapedPath(), contentType, f.name, f.password} {
		d.add('h', []byte(s))
	}
	d.addForm('q', []byte(r.URL.RawQuery))
	switch doc := sniffJSON(body); {
	case exact, boundary == "" && sniffBoundary(body) != "":
		d.add('b', body)
	case boundary != "":
		d.addParts(body, boundary)
	case doc != nil:
		d.add('w', body[:len(body)-len(doc)])
		d.addJSON(doc)
	default:
		d.addForm('f', body)
	}
	d.Sum(g.Digest[:0])
	return g
}

type digest struct {
	hash.Hash
	csrf []string
}

// add writes the kind and length first, so that no two lists of pieces give the same bytes.
func (d digest) add(kind byte, piece []byte) {
	d.Write(binary.AppendUvarint([]byte{kind}, uint64(len(piece))))
	d.Write(piece)
}

// isToken accepts the value of a CSRF field only if no parser could find another field in it.
func (d digest) isToken(name string, value []byte) bool {
	return slices.Contains(d.csrf, name) && madeOf(string(value), "-_.~%+/=|:")
}

func (d digest) addForm(kind byte, form []byte) {
	for pair := range bytes.SplitSeq(form, []byte("&")) {
		key, value, assigned := bytes.Cut(pair, []byte("="))
		if assigned && d.isToken(string(new(findings).unescape(key)), value) {
			pair = pair[:len(key)+1]
		}
		d.add(kind, pair)
	}
}

// addParts takes a body that readMultipart has accepted.
func (d digest) addParts(body []byte, boundary string) {
	for part := range bytes.SplitSeq(body, []byte("--"+boundary)) {
		header, value, _ := bytes.Cut(part, []byte(crlf+crlf))
		value = bytes.TrimSuffix(value, []byte(crlf))
		name, err := partName(strings.TrimPrefix(string(header), crlf), len(value))
		if err == nil && d.isToken(name, value) {
			part = header
		}
		d.add('p', part)
	}
}

// addJSON takes a document that readJSON has accepted. A token is a string in the outermost object.
func (d digest) addJSON(doc []byte) {
	var key []byte
	depth, added, isValue := 0, 0, false
	for i := 0; i < len(doc) && (i == 0 || depth > 0); i++ {
		switch doc[i] {
		case '{', '[':
			depth++
		case '}', ']':
			depth--
		case ':', ',':
			isValue = doc[i] == ':'
		case '"':
			end := i + stringLen(doc[i:]) - 1
			if !isValue {
				key = doc[i+1 : end]
			} else if depth == 1 && d.isToken(string(key), doc[i+1:end]) {
				d.add('j', doc[added:i])
				added = end
			}
			i = end
		}
	}
	d.add('j', doc[added:])
}
