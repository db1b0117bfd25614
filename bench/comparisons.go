package main

import "net/http"

// side is one configuration. Its site ends in `respond`, so that nothing hides the guards' cost.
type side struct {
	site string
	// status is what every request must get.
	status                 int
	basic, enrolled, redis bool
}

type comparison struct {
	name, goal       string
	guarded, against side
}

func comparisons() []comparison {
	const (
		basicAuth = "basic_auth {\n" + user + " {$HASH}\n}\n"
		ok        = "respond ok"
	)
	bare := side{site: ok, status: http.StatusOK}
	basic := side{site: basicAuth + ok, status: http.StatusOK, basic: true}
	both := side{site: "auth_throttle\nmfa_gate\n" + basic.site, status: http.StatusOK, basic: true, enrolled: true}
	// A window this short lets one client fail without end.
	failing := side{site: "auth_throttle custom {\nlimit ip+user 1000000 10ms\n}\nrespond 401", status: http.StatusUnauthorized, basic: true}
	onRedis := func(s side) side {
		s.redis = true
		return s
	}
	return []comparison{
		{"noise", "1", bare, bare},
		{"admitted", "0.97", side{site: "auth_throttle api {\nlimit ip 1000000000 1m\n}\n" + ok, status: http.StatusOK}, bare},
		{"refused", "0.97", side{site: "auth_throttle api {\nlimit ip 1 1h\n}\n" + ok, status: http.StatusTooManyRequests}, bare},
		{"password", "0.95", side{site: "auth_throttle\n" + basic.site, status: http.StatusOK, basic: true}, basic},
		{"signed-in", "0.95", side{site: "mfa_gate\n" + basic.site, status: http.StatusOK, basic: true, enrolled: true}, basic},
		{"redis-signed-in", "0.80", onRedis(both), both},
		{"redis-failed", "2 calls", onRedis(failing), failing},
	}
}
