package importer

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
)

var errJSONShape = errors.New(`expected JSON of the form {"alice": {"totp_secret": "…", "totp_code_length": 6}}`)

// jsonReader walks tokens, since decoding into a map would lose lines and duplicate keys.
type jsonReader struct {
	decoder *json.Decoder
	text    string
	counted int // bytes of text whose line ends are in line
	line    int
}

func newJSONReader(text string) *jsonReader {
	j := &jsonReader{decoder: json.NewDecoder(strings.NewReader(text)), text: text, line: 1}
	j.decoder.UseNumber()
	return j
}

func readPostauth(text string, l *list) error {
	l.Format = "caddy-postauth-2fa's JSON"
	j := newJSONReader(text)
	users := map[string]bool{}
	err := j.object(func(user string) error {
		line := j.line
		if users[user] {
			return atLine(line, errors.New("the same user is a key twice; keep one"))
		}
		users[user] = true
		r, err := j.entry(l)
		if err != nil {
			return err
		}
		r.text[fieldUser] = trim(user)
		if r.text[fieldDigits] == "" && r.text[fieldSecret] != "" && r.dead == "" {
			l.noteOnce(line, "6 digits were assumed wherever totp_code_length is missing; add it if the Caddyfile set it to 8")
		}
		return l.add(line, r)
	})
	return cmp.Or(err, j.end())
}

func (j *jsonReader) end() error {
	if rest := j.text[j.counted:]; strings.TrimFunc(rest, isBlank) != "" {
		return atLine(j.line+lineAt(rest[:len(rest)-len(strings.TrimLeftFunc(rest, isBlank))])-1, errors.New("there is more text after the JSON object"))
	}
	return nil
}

// entry reads the object of one user.
func (j *jsonReader) entry(l *list) (record, error) {
	line := j.line
	var names, values []string
	err := j.object(func(name string) error {
		value, err := j.scalar()
		if err != nil {
			return err
		}
		if strings.Contains(canonical(name), "encrypted") {
			if value == "" {
				return nil
			}
			return atLine(j.line, errors.New("the secret is encrypted with caddy-postauth-2fa's key; decrypt it and give it as totp_secret"))
		}
		if canonical(name) == "totpcodelength" && value == "0" {
			value = "" // how a Go program writes "not set"
		}
		names, values = append(names, name), append(values, value)
		return nil
	})
	if err != nil {
		return record{}, err
	}
	r, err := l.namedRecord(line, "key", names, values)
	if err != nil {
		return record{}, atLine(line, err)
	}
	if r.text[fieldUser] != "" {
		return r, atLine(line, errJSONShape)
	}
	return r, nil
}

// object reads an object, calling member to read the value of each key.
func (j *jsonReader) object(member func(key string) error) error {
	token, err := j.next()
	if err != nil {
		return err
	}
	if token != json.Delim('{') {
		return atLine(j.line, errJSONShape)
	}
	for {
		if token, err = j.next(); err != nil {
			return err
		}
		key, ok := token.(string)
		if !ok {
			return nil // the decoder allows only the closing brace here
		}
		if err := member(key); err != nil {
			return err
		}
	}
}

func (j *jsonReader) scalar() (string, error) {
	token, err := j.next()
	if err != nil {
		return "", err
	}
	switch value := token.(type) {
	case nil:
		return "", nil
	case string:
		return value, nil
	case json.Number:
		return value.String(), nil
	case bool:
		return strconv.FormatBool(value), nil
	default:
		return "", atLine(j.line, errJSONShape)
	}
}

func (j *jsonReader) next() (json.Token, error) {
	token, err := j.decoder.Token()
	return token, j.advance(err)
}

// value decodes the next value whole.
func (j *jsonReader) value(into any) error {
	line := j.lineAhead()
	err := j.decoder.Decode(into)
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return atLine(line, fmt.Errorf("in the entry that starts here, %s has a value of the wrong type", cmp.Or(wrong.Field, "the entry")))
	}
	return j.advance(err)
}

// lineAhead is the line on which the next value starts.
func (j *jsonReader) lineAhead() int {
	rest := j.text[j.counted:]
	return j.line + strings.Count(rest[:len(rest)-len(strings.TrimLeft(rest, ",: \t\n"))], "\n")
}

// advance counts the lines just read. It words its own errors, because the decoder's quote the input.
func (j *jsonReader) advance(err error) error {
	offset := int(j.decoder.InputOffset())
	j.line += strings.Count(j.text[j.counted:offset], "\n")
	j.counted = offset
	switch {
	case err == nil:
		return nil
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return atLine(j.line, errors.New("the JSON ends too soon; is the file cut short?"))
	default:
		return atLine(j.line, errors.New("this is not valid JSON; look for a comment, or a missing or extra comma or quote"))
	}
}
