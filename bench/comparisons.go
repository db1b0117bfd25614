package main

import "net/http"

// side is one configuration. Most sites end in `respond`, so that nothing hides the guards' cost.
type side struct {
	site string
	// caddy is the program, if it is not the one under test.
	caddy string
	// status is what every request must get.
	status int
	// signIn is how the client gives its password, if it has one.
	signIn          signIn
	enrolled, redis bool
}

type signIn int

const (
	anonymous signIn = iota
	byBasic
	byAuthForm
	byOwnLogin
)

type comparison struct {
	name             string
	guarded, against side
}

const profile = `app bench {
	login /login {
		username field user
		success cookie sid
	}
	session sid
	who fixed alice
}
`

func comparisons() []comparison {
	const (
		basicAuth = "basic_auth {\n" + user + " {$HASH}\n}\n"
		ok        = "respond ok"
	)
	bare := side{site: ok, status: http.StatusOK}
	basic := side{site: basicAuth + ok, status: http.StatusOK, signIn: byBasic}
	proxy := side{site: "reverse_proxy {$APP}", status: http.StatusOK, signIn: byOwnLogin}
	behind := func(guards string, s side, enrolled bool) side {
		s.site, s.enrolled = guards+"\n"+s.site, enrolled
		return s
	}
	onRedis := func(s side) side {
		s.redis = true
		return s
	}
	both, ownLogin := behind("auth_throttle\nmfa_gate", basic, true), behind("auth_throttle bench\nmfa_gate bench", proxy, true)
	// A window this short lets one client fail without end.
	failing := side{site: "auth_throttle custom {\nlimit ip+user 1000000 10ms\n}\nrespond 401", status: http.StatusUnauthorized, signIn: byBasic}
	return []comparison{
		{"noise", bare, bare},
		{"handler", behind("vars unused 1", bare, false), bare},
		{"admitted", behind("auth_throttle api {\nlimit ip 100000 100ms\n}", bare, false), bare},
		{"refused", side{site: "auth_throttle api {\nlimit ip 1 1h\n}\n" + ok, status: http.StatusTooManyRequests}, bare},
		{"password", behind("auth_throttle", basic, false), basic},
		{"signed-in", behind("mfa_gate", basic, true), basic},
		{"form", side{site: "auth_form\n" + basic.site, status: http.StatusOK, signIn: byAuthForm}, basic},
		{"own-login", ownLogin, proxy},
		{"redis-signed-in", onRedis(both), both},
		{"redis-own-login", onRedis(ownLogin), ownLogin},
		{"redis-failed", onRedis(failing), failing},
	}
}
