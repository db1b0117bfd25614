package rig

import (
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
)

// Option changes an instance before it starts.
type Option func(*Caddy)

// Env sets an environment variable, for {$NAME} and {env.NAME}. The value may use other variables,
// as in Env("SITE", "https://localhost:{$PORT}").
func Env(name, value string) Option { return func(c *Caddy) { c.Setenv(name, value) } }

// App serves a handler at {$UPSTREAM}.
func App(h http.Handler) Option { return func(c *Caddy) { c.Setenv("UPSTREAM", Serve(c.t, h)) } }

// File writes a file into {$DIR}.
func File(name, content string) Option { return func(c *Caddy) { c.WriteFile(name, content) } }

// Verbatim adds no global options, so line numbers stay as they are and Client.From has no effect.
// The Caddyfile itself must then keep to loopback.
func Verbatim() Option { return func(c *Caddy) { c.verbatim = true } }

var globalOptions = []string{
	"auto_https off",
	"default_bind 127.0.0.1",
	"ocsp_stapling off",
	"persist_config off",
	"skip_install_trust",
	"grace_period 1s",
	"servers {\n\t\ttrusted_proxies static 127.0.0.1/32\n\t\ttrusted_proxies_strict\n\t}",
}

var (
	globalOpening = regexp.MustCompile(`\A(?:\s*#.*\n)*\s*\{[ \t]*(?:#.*)?\n`)
	variable      = regexp.MustCompile(`\{\$(\w+)(?::[^}]*)?\}`)
)

// withGlobalOptions merges the rig's options into a Caddyfile.
func withGlobalOptions(text string) string {
	if !globalOpening.MatchString(text) {
		text = "{\n}\n\n" + text
	}
	opening := globalOpening.FindString(text)
	rest := text[len(opening):]
	given, depth := map[string]bool{}, 1
	for line := range strings.Lines(rest) {
		if words := strings.Fields(line); depth == 1 && len(words) > 0 {
			given[words[0]] = true
		}
		if depth += strings.Count(line, "{") - strings.Count(line, "}"); depth == 0 {
			break
		}
	}
	for _, option := range globalOptions {
		if !given[strings.Fields(option)[0]] {
			opening += "\t" + option + "\n"
		}
	}
	return opening + rest
}

// Var gives the value of {$name}. A port is reserved when it is first named.
func (c *Caddy) Var(name string) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	if strings.HasPrefix(name, "PORT") && c.env[name] == "" {
		c.env[name] = strconv.Itoa(Port(c.t))
	}
	return c.env[name]
}

// Expand fills in the variables of a text, as in Expand("http://127.0.0.1:{$PORT2}/").
func (c *Caddy) Expand(text string) string {
	return variable.ReplaceAllStringFunc(text, func(use string) string { return c.Var(variable.FindStringSubmatch(use)[1]) })
}

// Setenv is the Env option for later commands and starts.
func (c *Caddy) Setenv(name, value string) {
	value = c.Expand(value)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.env[name] = value
}

// WriteFile writes a file into {$DIR} and gives its absolute name.
func (c *Caddy) WriteFile(name, content string) string {
	c.t.Helper()
	name = filepath.Join(c.Dir, name)
	must(c.t, os.MkdirAll(filepath.Dir(name), 0o700))
	must(c.t, os.WriteFile(name, []byte(content), 0o600))
	return name
}

// Configure replaces the configuration for the next start, reload or command.
// A text that starts with {" is taken as JSON, which gets the variables but no global options.
func (c *Caddy) Configure(text string) {
	c.t.Helper()
	expanded := c.Expand(text) // also reserves the ports
	switch {
	case strings.HasPrefix(strings.Join(strings.Fields(text), ""), `{"`):
		c.Config = c.WriteFile("caddy.json", expanded)
	case c.verbatim:
		c.Config = c.WriteFile("Caddyfile", text)
	default:
		c.Config = c.WriteFile("Caddyfile", withGlobalOptions(text))
	}
}

// Binary runs another build of Caddy in place of the test binary.
func Binary(path string) Option { return func(c *Caddy) { c.binary = path } }
