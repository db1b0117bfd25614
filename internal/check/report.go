// Package check answers "is my site protected?": it holds the report on a configuration, and tries a real login.
package check

import "github.com/caddyauthguard/caddy-authguard/internal/warn"

// Report says what a configuration protects.
type Report struct {
	Sites    []Site         `json:"sites"`
	Findings []warn.Finding `json:"findings"`
}

// Site is the hosts of one server that share their routes.
type Site struct {
	Name string `json:"name"`
	// Hosts may have wildcards. It is empty for a site that takes any host.
	Hosts     []string `json:"hosts,omitempty"`
	Throttled []Line   `json:"throttled"`
	Gated     []Line   `json:"gated"`
	// Open is what is served with no second factor.
	Open []Line `json:"open"`
	// Logins lists the forms that its throttles read.
	Logins []Form `json:"logins,omitempty"`
	// Incomplete means that it has too many routes and conditions to follow them all.
	Incomplete bool `json:"incomplete,omitempty"`
}

// Line is some paths of a site, and what holds for them.
type Line struct {
	Paths  string `json:"paths"`
	Detail string `json:"detail"`
}

// Form is a login as a throttle knows it. Any field may be empty.
type Form struct {
	Path          string `json:"path,omitempty"`
	UserField     string `json:"user_field,omitempty"`
	PasswordField string `json:"password_field,omitempty"`
}
