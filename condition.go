package authguard

import (
	"fmt"

	"github.com/caddyauthguard/caddy-authguard/internal/answer"
)

// condition holds when all of its parts do. In patterns, * stands for any text.
type condition struct {
	// Status codes, any of which will do; 1 to 5 stand for a class.
	Status []int `json:"status,omitempty"`

	// Headers that must each have a value that matches.
	Header []namedPattern `json:"header,omitempty"`

	// Patterns for the names of cookies that must be set, and not deleted.
	Cookie []string `json:"cookie,omitempty"`

	// Texts that must occur in the first 16 KiB of the body, which is held back until then.
	Body []string `json:"body,omitempty"`

	// Dotted paths into a JSON body, each with a pattern for its value.
	JSON []namedPattern `json:"json,omitempty"`
}

type namedPattern struct {
	Name    string `json:"name"`
	Pattern string `json:"pattern"`
}

func conditions(list []condition) []answer.Condition {
	pairs := func(patterns []namedPattern) (pairs []answer.Pair) {
		for _, p := range patterns {
			pairs = append(pairs, answer.Pair(p))
		}
		return pairs
	}
	var made []answer.Condition
	for _, c := range list {
		made = append(made, answer.Condition{Status: c.Status, Headers: pairs(c.Header), Cookies: c.Cookie, Bodies: c.Body, JSON: pairs(c.JSON)})
	}
	return made
}

func checkConditions(option string, list []condition) error {
	for _, c := range conditions(list) {
		if err := c.Validate(); err != nil {
			return fmt.Errorf("%s: %w", option, err)
		}
	}
	return nil
}
