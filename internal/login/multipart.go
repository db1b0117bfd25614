package login

import (
	"bytes"
	"strconv"
	"strings"
)

const (
	maxParts = 200
	// PHP breaks a header line at 5 KiB and reads the rest as a new header.
	maxPartHeader = 2 << 10

	badFraming = "the multipart body is not framed in the standard way"

	crlf       = "\r\n"
	whiteSpace = " \t\r\n"
	tokenMarks = "!#$%&'*+-.^_`|~"
)

// sniffBoundary returns the boundary of a body that looks like multipart, or "".
func sniffBoundary(body []byte) string {
	rest, ok := bytes.CutPrefix(bytes.TrimLeft(body, whiteSpace), []byte("--"))
	if !ok {
		return ""
	}
	line, rest, _ := bytes.Cut(rest, []byte("\n"))
	if !containsFold(rest, "content-disposition") {
		return ""
	}
	return string(bytes.TrimRight(line, whiteSpace))
}

// readMultipart takes only the canonical form, because PHP, Django and Go each
// find different fields in anything else.
func (f *findings) readMultipart(body []byte, boundary string) error {
	delimiter := []byte("--" + boundary)
	rest, ok := bytes.CutPrefix(bytes.TrimLeft(body, whiteSpace), delimiter)
	if !ok || len(boundary) > maxBoundary {
		return malformed(badFraming)
	}
	for parts := 1; !bytes.HasPrefix(rest, []byte("--")); parts++ {
		if parts > maxParts {
			return malformed("the multipart body has too many parts")
		}
		part, after, closed := bytes.Cut(rest, delimiter)
		part, starts := bytes.CutPrefix(part, []byte(crlf))
		part, ends := bytes.CutSuffix(part, []byte(crlf))
		if !closed || !starts || !ends {
			return malformed(badFraming)
		}
		if err := f.readPart(part); err != nil {
			return err
		}
		rest = after
	}
	if len(bytes.TrimLeft(rest[2:], whiteSpace)) > 0 {
		return malformed("the multipart body goes on after its last boundary")
	}
	return nil
}

// readPart reads files as fields too: parsers differ on which is which.
func (f *findings) readPart(part []byte) error {
	header, value, ok := bytes.Cut(part, []byte(crlf+crlf))
	if !ok || len(header) > maxPartHeader {
		return malformed("a multipart header is too long or has no end")
	}
	name, err := partName(string(header), len(value))
	if err != nil {
		return err
	}
	if name == "_charset_" && !isPlainCharset(string(value)) {
		return unsupported(badCharset)
	}
	key := []byte(name)
	return f.record(f.matchFlat(key)|f.matchFlat(f.unescape(key)), value)
}

// partName checks the header of a part of the given size and returns its field name.
func partName(header string, size int) (name string, err error) {
	for line := range strings.SplitSeq(header, crlf) {
		key, value, ok := strings.Cut(line, ":")
		value = trimBlanks(value)
		if !ok || key == "" || !madeOf(key, "-") || strings.ContainsFunc(value, isControl) {
			return "", malformed("a multipart header is folded or malformed")
		}
		if !strings.EqualFold(key, "Content-Disposition") {
			if err := checkPartHeader(key, value, size); err != nil {
				return "", err
			}
			continue
		}
		if name != "" {
			return "", malformed("a multipart part has two Content-Disposition headers")
		}
		if name = dispositionName(value); name == "" {
			return "", malformed("a multipart Content-Disposition is not of the plain form")
		}
	}
	if name == "" {
		return "", malformed("a multipart part has no Content-Disposition")
	}
	return name, nil
}

func checkPartHeader(key, value string, size int) error {
	is := strings.EqualFold
	switch {
	case containsFold(key, "disposition"), containsFold(value, "disposition"), containsFold(value, "name="):
		// Parsers built on patterns find a name anywhere in the header.
		return malformed("a multipart part is named outside its Content-Disposition")
	case is(key, "Content-Transfer-Encoding") && !is(value, "7bit") && !is(value, "8bit") && !is(value, "binary"),
		is(key, "Content-Encoding") && !is(value, "identity"):
		return unsupported("a multipart part is encoded; send it as it is")
	case is(key, "Content-Length") && value != strconv.Itoa(size):
		return malformed("a multipart part is not as long as it says")
	case is(key, "Content-Type") && containsFold(value, "multipart/"):
		return malformed("the multipart body is nested")
	case is(key, "Content-Type") && !everyCharset(value, isPlainCharset):
		return unsupported(badCharset)
	}
	return nil
}

// dispositionName returns the name in a plain Content-Disposition, or "".
func dispositionName(s string) string {
	if !hasPrefixFold(s, "form-data") || strings.Contains(s, `\`) {
		return ""
	}
	var name, filename, extended struct {
		value string
		seen  bool
	}
	for s = s[len("form-data"):]; s != ""; {
		key, value, rest, ok := cutParameter(s)
		slot := &name
		switch {
		case strings.EqualFold(key, "filename"):
			slot = &filename
		case strings.EqualFold(key, "filename*"):
			slot = &extended
		case !strings.EqualFold(key, "name"):
			return ""
		}
		// A parser that splits at ";" would see another parameter in the value.
		hidesOne := containsFold(value, "name=") || strings.Contains(value, ";") && strings.Contains(value, "=")
		if !ok || slot.seen || hidesOne {
			return ""
		}
		slot.value, slot.seen, s = value, true, rest
	}
	// PHP unquotes 'name', .NET decodes =?utf-8?B?...?=, and some stop at ";".
	if strings.HasPrefix(name.value, "'") || strings.Contains(name.value, "=?") || strings.Contains(name.value, ";") {
		return ""
	}
	return name.value
}

// cutParameter takes `; key=token` or `; key="text"` from the start of s.
func cutParameter(s string) (key, value, rest string, ok bool) {
	if s, ok = strings.CutPrefix(s, ";"); !ok {
		return "", "", "", false
	}
	key, s, _ = strings.Cut(strings.TrimLeft(s, " "), "=")
	if quoted, isQuoted := strings.CutPrefix(s, `"`); isQuoted {
		value, rest, ok = strings.Cut(quoted, `"`)
		return key, value, rest, ok
	}
	value, _, _ = strings.Cut(s, ";")
	return key, value, s[len(value):], value != "" && madeOf(value, tokenMarks)
}
