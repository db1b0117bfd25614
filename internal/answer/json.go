package answer

import (
	"encoding/json"
	"errors"
	"io"
	"strconv"
	"strings"
)

// hasJSON reports whether text, which may be cut short, has a value at
// want.Name that fits want.Pattern.
func hasJSON(text string, want Pair) bool {
	text = strings.TrimPrefix(text, "\ufeff")
	s := jsonSearch{Decoder: json.NewDecoder(strings.NewReader(text)), text: text, pattern: want.Pattern}
	s.UseNumber()
	found, _ := s.within(want.Name) // an error only ends the search
	return found
}

type jsonSearch struct {
	*json.Decoder
	text, pattern string
}

// within reads the next value and looks for path inside it.
func (s jsonSearch) within(path string) (bool, error) {
	open, err := s.Token()
	if _, nested := open.(json.Delim); !nested {
		return false, err
	}
	for i := 0; s.More(); i++ {
		step := strconv.Itoa(i)
		if open == json.Delim('{') {
			key, err := s.Token()
			if err != nil {
				return false, err
			}
			step, _ = key.(string)
		}
		var found bool
		if path == step {
			found, err = s.fits()
		} else if rest, ok := strings.CutPrefix(path, step+"."); ok {
			found, err = s.within(rest)
		} else {
			err = s.Decode(new(json.RawMessage))
		}
		if found || err != nil {
			return found, err
		}
	}
	_, err = s.Token()
	return false, err
}

// fits reads the next value and compares it with the pattern.
func (s jsonSearch) fits() (bool, error) {
	start := strings.TrimLeft(s.text[s.InputOffset():], " \t\r\n:,")
	var raw json.RawMessage
	err := s.Decode(&raw)
	if errors.Is(err, io.ErrUnexpectedEOF) {
		// A long token or object is present even if its end is out of sight.
		begun := strings.IndexAny(start, "{[") == 0 || len(start) > 1 && start[0] == '"'
		return begun && s.pattern == "*", err
	}
	if err != nil {
		return false, err
	}
	value := string(raw)
	switch {
	case s.pattern == "*":
		return value != "null" && value != "false" && value != `""`, nil
	case raw[0] == '{' || raw[0] == '[':
		return false, nil
	case raw[0] == '"':
		if err := json.Unmarshal(raw, &value); err != nil {
			return false, err
		}
	case value == start && strings.ContainsAny(value, "0123456789"):
		return false, io.ErrUnexpectedEOF // the number may go on
	}
	return Matches(s.pattern, value), nil
}
