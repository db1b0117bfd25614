package importer

import (
	"encoding/json"
	"errors"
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

func readJSON(text string, l *list) error {
	j := &jsonReader{decoder: json.NewDecoder(strings.NewReader(text)), text: text, line: 1}
	j.decoder.UseNumber()
	users := map[string]bool{}
	err := j.object(func(user string) error {
		line := j.line
		if users[user] {
			return atLine(line, errors.New("the same user is a key twice; keep one"))
		}
		users[user] = true
		r, err := j.entry()
		if err != nil {
			return err
		}
		r[fieldUser] = trim(user)
		return l.add(line, r)
	})
	if err != nil {
		return err
	}
	if rest := text[j.counted:]; strings.TrimFunc(rest, isBlank) != "" {
		return atLine(j.line+lineAt(rest[:len(rest)-len(strings.TrimLeftFunc(rest, isBlank))])-1, errors.New("there is more text after the JSON object"))
	}
	return nil
}

// entry reads the object of one user.
func (j *jsonReader) entry() (record, error) {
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
	fields, err := layout(names, "key")
	if err != nil {
		return record{}, atLine(line, err)
	}
	r := newRecord(fields, values)
	if r[fieldUser] != "" {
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

// next words its own errors, because the decoder's quote the input.
func (j *jsonReader) next() (json.Token, error) {
	token, err := j.decoder.Token()
	offset := int(j.decoder.InputOffset())
	j.line += strings.Count(j.text[j.counted:offset], "\n")
	j.counted = offset
	switch {
	case err == nil:
		return token, nil
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return nil, atLine(j.line, errors.New("the JSON ends too soon; is the file cut short?"))
	default:
		return nil, atLine(j.line, errors.New("this is not valid JSON; look for a comment, or a missing or extra comma or quote"))
	}
}
