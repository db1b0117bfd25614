package rig

import (
	"encoding/json"
	"strconv"
	"strings"
)

// Fields is a JSON object: a line of the log, or the body of an answer.
type Fields map[string]json.RawMessage

// Get gives a string field's text, any other field's JSON, and "" for a missing one.
func (f Fields) Get(name string) string {
	var text string
	if json.Unmarshal(f[name], &text) != nil {
		return string(f[name])
	}
	return text
}

// Int gives a whole number, or 0 if the field is not one.
func (f Fields) Int(name string) int {
	n, _ := strconv.Atoi(f.Get(name))
	return n
}

// List gives an array of strings, or nil if the field is not one.
func (f Fields) List(name string) []string {
	var list []string
	if json.Unmarshal(f[name], &list) != nil {
		return nil
	}
	return list
}

func (f Fields) String() string {
	text, _ := json.Marshal(f) // it came from JSON
	return string(text)
}

// Log gives the lines of Caddy's output, over all its starts, that have this message ("" for any)
// and these fields, as in Log("login_failed", "user", "alice") or Log("", "level", "warn").
func (c *Caddy) Log(message string, fields ...string) []Fields {
	return ParseLog(c.Output(), message, fields...)
}

// WaitLog waits for a line that Log would give, and returns the first.
func (c *Caddy) WaitLog(message string, fields ...string) Fields {
	c.t.Helper()
	Eventually(c.t, "the log line "+message+" "+strings.Join(fields, " "), func() bool { return len(c.Log(message, fields...)) > 0 })
	return c.Log(message, fields...)[0]
}

// ParseLog is Log for any text, such as a log file's.
func ParseLog(text, message string, fields ...string) []Fields {
	var found []Fields
	for line := range strings.Lines(text) {
		var f Fields
		match := json.Unmarshal([]byte(line), &f) == nil && (message == "" || f.Get("msg") == message)
		for i := 0; match && i < len(fields); i += 2 {
			match = f.Get(fields[i]) == fields[i+1]
		}
		if match {
			found = append(found, f)
		}
	}
	return found
}
