package importer

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strconv"
	"strings"
)

// autheliaClosing is the message that Authelia prints below its URIs.
var autheliaClosing = regexp.MustCompile(`^(?i)Successfully exported (\d{1,9}) TOTP`)

func isURI(line string) bool {
	scheme, _, ok := strings.Cut(line, "://")
	return ok && (strings.EqualFold(scheme, "otpauth") || strings.EqualFold(scheme, "otpauth-migration"))
}

// readURIs reads text, one URI a line, which starts on line first of the file.
func readURIs(text string, first int, l *list) error {
	l.Format = "otpauth:// URIs"
	number, listed := first-1, 0
	for line := range strings.Lines(text) {
		number++
		if line = unwrap(line); line == "" || isComment(line) {
			l.noteComment(number, line)
			continue
		}
		if closing := autheliaClosing.FindStringSubmatch(plainSpaces(line)); closing != nil {
			if closing[1] != strconv.Itoa(listed) {
				l.noteOnce(number, fmt.Sprintf("Authelia exported %s tokens, but the file has %d; is it whole?", closing[1], listed))
			}
			listed = 0
			continue
		}
		listed++
		r, err := l.parseURI(number, line)
		if err != nil {
			return atLine(number, err)
		}
		if err := l.add(number, r); err != nil {
			return err
		}
	}
	return nil
}

// parseURI splits by hand: exports leave # and spaces in labels unescaped, and url.Parse quotes its input in errors.
func (l *list) parseURI(number int, line string) (record, error) {
	if !isURI(line) {
		return record{}, errors.New("expected an otpauth:// URI, like the lines before")
	}
	scheme, rest, _ := strings.Cut(line, "://")
	if !strings.EqualFold(scheme, "otpauth") {
		return record{}, errors.New("this is a Google Authenticator transfer code; convert it to otpauth:// URIs first")
	}
	path, query, _ := strings.Cut(rest, "?")
	kind, label, _ := strings.Cut(path, "/")
	if kind = strings.ToLower(kind); kind != typeTOTP && kind != typeHOTP {
		return record{}, errors.New("the URI must start with otpauth://totp/ or otpauth://hotp/")
	}
	r, issuer, err := l.parseQuery(number, query)
	if err != nil {
		return r, err
	}
	if r.text[fieldUser] != "" || r.text[fieldType] != "" && !strings.EqualFold(r.text[fieldType], kind) {
		return r, errors.New("the user and type belong before the ?, not among the parameters")
	}
	if kind == typeHOTP && r.text[fieldCounter] == "" {
		return r, errors.New("an hotp URI needs a counter")
	}
	r.text[fieldType] = kind
	r.text[fieldUser], err = account(label, issuer)
	return r, err
}

var errEscape = errors.New("the URI has a % that is not followed by two hexadecimal digits; write it as %25")

func (l *list) parseQuery(number int, query string) (r record, issuer string, err error) {
	var names, values []string
	for pair := range strings.SplitSeq(strings.ReplaceAll(query, "&amp;", "&"), "&") {
		name, escaped, _ := strings.Cut(pair, "=")
		value, err := url.QueryUnescape(escaped)
		if err != nil {
			return r, "", errEscape
		}
		if strings.Contains(strings.ToLower(escaped), "otpauth://") {
			return r, "", errors.New("there are two URIs on this line")
		}
		switch canonical(name) {
		case "issuer":
			issuer = value
		case "encoder":
			return r, "", errors.New("a token with an encoder, such as Steam's, does not give decimal codes")
		}
		names, values = append(names, name), append(values, value)
	}
	r, err = l.namedRecord(number, "parameter", names, values)
	return r, issuer, err
}

// account returns the name in a label of the form "account" or "issuer:account".
func account(escaped, issuer string) (string, error) {
	label, err := url.PathUnescape(escaped)
	if err != nil {
		return "", errEscape
	}
	if name, ok := strings.CutPrefix(label, issuer+":"); ok {
		return trim(name), nil
	}
	if strings.Count(label, ":") > 1 {
		return "", errors.New("the label has several colons; add an issuer parameter that says where the issuer ends")
	}
	return trim(label[strings.IndexByte(label, ':')+1:]), nil
}
