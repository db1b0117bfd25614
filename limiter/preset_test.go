package limiter

import (
	"fmt"
	"strings"
	"testing"
)

func describe(p Preset) string {
	words := []string{"failures"}
	if p.CountAll {
		words[0] = "all"
	}
	if p.Nameless {
		words = append(words, "username none")
	}
	for _, r := range p.Rules {
		key := [...]string{ByIP: "ip", ByUser: "user", ByIPUser: "ip+user", ByPassword: "password"}[r.By]
		if r.Window > 0 {
			words = append(words, fmt.Sprintf("limit %s %d %v", key, r.Max, r.Window))
		}
		if r.Longest > 0 {
			words = append(words, fmt.Sprintf("delay %s %d %v %v", key, r.After, r.First, r.Longest))
		}
		if r.Lock > 0 {
			words = append(words, fmt.Sprintf("lockout %s %d %v", key, r.Failures, r.Lock))
		}
		if r.LongestLock > 0 {
			words[len(words)-1] += " " + r.LongestLock.String()
		}
	}
	return strings.NewReplacer("h0m0s", "h", "m0s", "m").Replace(strings.Join(words, ", "))
}

func TestPresets(t *testing.T) {
	want := map[string]string{
		"login":          "failures, limit ip+user 5 15m, limit ip 50 15m, delay user 5 2s 30s, lockout user 10 1h",
		"strict":         "failures, limit ip+user 5 15m, limit ip 50 15m, delay user 5 2s 30s, lockout user 10 1h 24h, limit password 10 720h",
		"register":       "all, limit ip 10 1h, limit user 3 1h",
		"password_reset": "all, limit ip 20 1h, limit user 3 1h",
		"magic_link":     "all, limit ip 20 1h, limit user 5 1h",
		"email_action":   "all, limit ip 20 1h, limit ip+user 5 1h",
		"api":            "all, limit ip 100 1m",
		"token_refresh":  "all, limit ip 100 1m",
		"device_code":    "failures, username none, limit ip 5 15m",
		"custom":         "failures",
	}
	names := append(strings.Split(PresetNames, ", "), Strict)
	same(t, "presets listed", len(names), len(want))
	for _, name := range names {
		p, ok := PresetNamed(name)
		same(t, name+" exists", ok, true)
		same(t, name, describe(p), want[name])
	}
	_, ok := PresetNamed("Login")
	same(t, "an unknown preset exists", ok, false)
}
