package login

import (
	"bytes"
	"strings"
)

// partScanner is readMultipart for a stream. It reads the header after each delimiter, wherever that stands,
// and skips the content.
type partScanner struct {
	*findings
	// delimiter is nil until the first line of an undeclared body has given it.
	delimiter []byte
	// declared means that Content-Type, or a Content-Disposition in the body, says that this is multipart.
	// Until then a fault only waits, since any text may begin with "--".
	declared bool
	fault    error

	begun, inHeader bool
	rest, tail      []byte
}

func (s *partScanner) write(p []byte) error {
	if !s.declared {
		const word = "content-disposition"
		s.tail = append(s.tail, p...)
		s.declared = containsFold(s.tail, word)
		s.tail = append(s.tail[:0], s.tail[max(0, len(s.tail)-len(word)):]...)
	}
	if s.fault == nil {
		s.rest = append(s.rest, p...)
		var unread []byte
		unread, s.fault = s.scan(s.rest)
		s.rest = append(s.rest[:0], unread...)
	}
	if !s.declared {
		return nil
	}
	return s.fault
}

func (s *partScanner) end() error {
	if !s.begun {
		if err := s.write([]byte(crlf)); err != nil {
			return err
		}
	}
	if s.declared && s.inHeader && len(s.rest) > 0 {
		return malformed(badFraming)
	}
	return nil
}

// scan returns what it cannot judge until more has come.
func (s *partScanner) scan(data []byte) (unread []byte, err error) {
	if !s.begun {
		data = bytes.TrimLeft(data, whiteSpace)
		line, _, whole := bytes.Cut(data, []byte("\n"))
		if !whole && len(line) <= maxPartHeader {
			return data, nil
		}
		if s.delimiter == nil {
			s.delimiter = bytes.Clone(bytes.TrimRight(line, whiteSpace))
		}
		if !bytes.HasPrefix(line, s.delimiter) || len(s.delimiter) > len("--")+maxBoundary {
			return nil, malformed(badFraming)
		}
		s.begun = true
	}
	for {
		if !s.inHeader {
			_, after, found := bytes.Cut(data, s.delimiter)
			if !found {
				return data[max(0, len(data)-len(s.delimiter)+1):], nil
			}
			data, s.inHeader = after, true
		}
		if bytes.HasPrefix(data, []byte("--")) { // the last one, though some parsers read on
			s.inHeader = false
			continue
		}
		header, _, whole := bytes.Cut(data, []byte(crlf+crlf))
		if len(header) > maxPartHeader+len(crlf+crlf+crlf) {
			return nil, malformed("a multipart header is too long or has no end")
		}
		if !whole {
			return data, nil
		}
		lines, starts := strings.CutPrefix(string(header), crlf)
		if !starts || bytes.Contains(header, s.delimiter) {
			return nil, malformed(badFraming)
		}
		if err := s.readHeader(lines); err != nil {
			return nil, err
		}
		data, s.inHeader = data[len(header):], false
	}
}

// readHeader tries every name that some parser might find in a part's header. It takes more than partName does,
// since what a client says of its file is no concern here.
func (s *partScanner) readHeader(header string) error {
	const notPlain = "a multipart Content-Disposition is not of the plain form"
	hasName := false
	for line := range strings.SplitSeq(header, crlf) {
		key, value, ok := strings.Cut(line, ":")
		if !ok || key == "" || !madeOf(key, "-") || strings.ContainsAny(value, crlf+"\x00") {
			return malformed("a multipart header is folded or malformed")
		}
		for rest, found := cutFold(value, "name"); found; rest, found = cutFold(rest, "name") {
			before := value[:len(value)-len(rest)-len("name")]
			name, assigned := strings.CutPrefix(trimBlanks(rest), "=")
			name = trimBlanks(name)
			switch first, _, _ := strings.Cut(name, ";"); {
			case strings.EqualFold(before[max(0, len(before)-len("file")):], "file"):
			case strings.HasPrefix(rest, "*"), assigned && strings.Contains(first, "=?"): // either can spell any name
				return malformed(notPlain)
			case assigned:
				hasName = hasName || strings.EqualFold(key, "Content-Disposition")
				s.tryName(name)
			}
		}
	}
	if !hasName {
		return malformed(notPlain)
	}
	return nil
}

// tryName ends the name that text starts with at each place where some parser would.
func (s *partScanner) tryName(text string) {
	ends := `"';, ` + "\t"
	if quoted, ok := strings.CutPrefix(text, `"`); ok {
		text, ends = quoted, `";`
	}
	for i := range len(text) + 1 {
		if i < len(text) && strings.IndexByte(ends, text[i]) < 0 {
			continue
		}
		name := []byte(text[:i])
		s.named = s.named || (s.matchFlat(name)|s.matchFlat(s.unescape(name)))&nameRole != 0
	}
}
