package apps

import "strings"

// upload is over the default max_body.
var upload = strings.Repeat("x", 70<<10)

func gitea() standIn {
	const form = "user_name=USER&password=SECRET"
	login, page, home := request("POST /user/login", form), answer(200, "<form>"), answer(303, "", "Location: /")
	return standIn{
		profile: "gitea", guess: login, refusal: page,
		paths: []string{"/user/login/", "//user//login", "/user/%6cogin"},
		exchanges: []exchange{
			{"right password", forgives, login, home},
			{"right password by htmx", forgives, login, answer(204, "", "HX-Redirect: /")},
			{"on to the second factor", forgives, login, answer(303, "", "Location: /user/two_factor")},
			{"JSON", counts, request("POST /user/login", `{"UserName":"USER","Password":"SECRET"}`), page},
			{"query", counts, request("POST /user/login?"+form, ""), page},
			{"the form", neutral, request("GET /user/login", ""), page},
			{"linking an account", counts, request("POST /user/link_account_signin", form), page},
			{"linking an OpenID", counts, request("POST /user/openid/connect", form), page},
			{"a redirect from linking", neutral, request("POST /user/openid/connect", form), answer(303, "", "Location: /user/login/openid")},
			{"wrong code", countsApart, request("POST /user/two_factor", "passcode=1"), page},
			{"wrong scratch code", countsApart, request("POST /user/two_factor/scratch", "token=1"), page},
			{"right code", neutral, request("POST /user/two_factor", "passcode=1"), home},
			{"wrong Basic", counts, request("GET /api/v1/user", "", basic), answer(401, "")},
			{"a token as any name's password", neutral, request("GET /api/v1/user", "", basic), answer(200, "{}")},
			{"git's opening challenge", neutral, request("GET /a/b.git/info/refs", ""), answer(401, "")},
			{"push", neutral, request("POST /a/b.git/git-receive-pack", upload, basic), answer(200, "")},
		},
		lures: []lure{
			{"signed in", "i_like_gitea", request("POST /user/login", form, "Cookie: lang=en-US; i_like_gitea=1"), home, page},
			{"signed in by a token", "Bearer", request("POST /user/login", form, "Authorization: Bearer 1"), home, page},
			{"another route", "..", request("POST /org/../user/login", form), answer(303, "", "Location: /user/login"), page},
		},
	}
}

func grafana() standIn {
	const body = `{"user":"USER","password":"SECRET"}`
	login, denied := request("POST /login", body), answer(401, `{"messageId":"password-auth.failed"}`)
	return standIn{
		profile: "grafana", guess: login, refusal: denied,
		paths: []string{"/login/", "/%6cogin"},
		exchanges: []exchange{
			{"right password", forgives, login, answer(200, "{}", "Set-Cookie: grafana_session=1")},
			{"other case, and more after it", counts, request("POST /login", `{"USeR":"USER","password":"SECRET"} x`), denied},
			{"the form", neutral, request("GET /login", ""), answer(200, "<html>")},
			{"wrong Basic", counts, request("GET /api/user", "", basic), denied},
			{"Basic on a public route", neutral, request("GET /api/health", "", basic), answer(200, "{}")},
			{"an expired session", neutral, request("GET /api/user", "", "Cookie: grafana_session=1"), answer(401, "")},
			{"a large dashboard", neutral, request("POST /api/dashboards/db", upload, basic), answer(200, "{}")},
		},
		lures: []lure{
			{"a session behind wrong Basic", "grafana_session", request("GET /api/user", "", basic, "Cookie: grafana_session=1"), answer(200, "{}"), denied},
		},
		unchecked: []ask{request("GET /", "", basic), request("GET /x/../api/user", "", basic), request("GET /login", "", basic)},
	}
}

func homeAssistant() standIn {
	login := request("POST /auth/login_flow/1", `{"username":"USER","password":"SECRET"}`)
	code := request("POST /auth/login_flow/1", `{"code":"1"}`)
	done := answer(200, `{"type":"create_entry","result":"1"}`)
	return standIn{
		profile: "home-assistant", guess: login, refusal: answer(200, `{"type":"form","step_id":"init","errors":{"base":"invalid_auth"}}`),
		paths: []string{"/auth/login%5fflow/2"},
		exchanges: []exchange{
			{"right password", forgives, login, done},
			{"on to the code", forgives, login, answer(200, `{"type":"form","step_id":"mfa","errors":{}}`)},
			{"on to the choice of factor", forgives, login, answer(200, `{"type":"form","step_id":"select_mfa_module","errors":{}}`)},
			{"opening a flow", neutral, request("POST /auth/login_flow", `{"handler":["homeassistant",null]}`), answer(200, `{"type":"form","step_id":"init"}`)},
			{"expired flow", neutral, login, answer(404, `{"message":"Invalid flow specified"}`)},
			{"wrong code", countsApart, code, answer(200, `{"type":"form","step_id":"mfa","errors":{"base":"invalid_code"}}`)},
			{"last wrong code", countsApart, code, answer(200, `{"type":"abort","reason":"too_many_retry"}`)},
			{"right code", neutral, code, done},
			{"right code with a name in the query", neutral, request("POST /auth/login_flow/1?username=USER", code.body), done},
			{"right code with a name inside a value", neutral, request("POST /auth/login_flow/1", `{"code":"&username=USER&","code":"123456"}`), done},
			{"refresh", neutral, request("POST /auth/token", "grant_type=refresh_token"), answer(400, "{}")},
		},
	}
}

func immich() standIn {
	login := request("POST /api/auth/login", `{"email":"USER","password":"SECRET"}`)
	change := request("POST /api/auth/change-password", `{"password":"SECRET"}`)
	return standIn{
		profile: "immich", guess: login, refusal: answer(401, "{}"),
		paths: []string{"/api/auth/login/", "/API/Auth/Login"},
		exchanges: []exchange{
			{"right password", forgives, login, answer(201, `{"accessToken":"1"}`, "Set-Cookie: immich_access_token=1")},
			{"form", counts, request("POST /api/auth/login", "email=USER&password=SECRET"), answer(401, "{}")},
			{"wrong old password", countsApart, change, answer(400, "{}")},
			{"right old password", neutral, change, answer(200, "{}")},
			{"wrong PIN", countsApart, request("PUT /api/auth/pin-code", `{"pinCode":"1"}`), answer(400, "{}")},
			{"wrong PIN to unlock", countsApart, request("POST /api/auth/session/unlock", `{"pinCode":"1"}`), answer(400, "{}")},
			{"upload", neutral, request("POST /api/assets", upload), answer(201, "{}")},
		},
	}
}

func jellyfin() standIn {
	login := request("POST /Users/AuthenticateByName", `{"Username":"USER","Pw":"SECRET"}`)
	return standIn{
		profile: "jellyfin", guess: login, refusal: answer(401, "Error processing request."),
		paths: []string{"/users/authenticatebyname/", "/emby/Users/AuthenticateByName"},
		exchanges: []exchange{
			{"right password", forgives, request(login.line, login.body, `Authorization: MediaBrowser Client="Web", Device="Basic TV"`),
				answer(200, `{"User":{},"AccessToken":"1"}`)},
			{"barred hours", neutral, login, answer(403, "")},
			{"another route's 200", counts, request("POST /x/users/authenticatebyname", login.body), answer(200, "{}")},
			{"wrong password by id", countsApart, request("POST /Users/1f/Authenticate?pw=SECRET", ""), answer(401, "")},
			{"right password by id", neutral, request("POST /Users/1f/Authenticate?pw=SECRET", ""), answer(200, "{}")},
			{"wrong old password", countsApart, request("POST /Users/1f/Password", `{"CurrentPw":"SECRET"}`), answer(403, "")},
			{"wrong old password without id", countsApart, request("POST /Users/Password", `{"CurrentPw":"SECRET"}`), answer(403, "")},
			{"an expired token", neutral, request("GET /Users/Me", ""), answer(401, "")},
		},
	}
}

func nextcloud() standIn {
	const form, files = "user=USER&password=SECRET", "/remote.php/dav/files/USER/"
	const home = "Location: https://cloud.example.com/apps/files/"
	login, again := request("POST /login", form), answer(303, "", "Location: /login?direct=1&user=x")
	remembered := answer(303, "", home, "Set-Cookie: oc1=1", "Set-Cookie: nc_username=x")
	return standIn{
		profile: "nextcloud", guess: login, refusal: again,
		paths: []string{"/index.php/login", "/login/", "//index.php//login"},
		exchanges: []exchange{
			{"right password", forgives, login, remembered},
			{"right password, not remembered", neutral, login, answer(303, "", home)},
			{"on to the code", forgives, login, answer(303, "", "Location: /login/challenge/totp")},
			{"on to the choice of factor", forgives, login, answer(303, "", "Location: /index.php/login/selectchallenge")},
			{"on to the setup of a factor", forgives, login, answer(303, "", "Location: /login/setupchallenge")},
			{"signed in, bad CSRF token", neutral, request(login.line, form, "Cookie: oc1=1"), answer(303, "", home, "Set-Cookie: oc1=1")},
			{"signed in, sent on to the code", neutral, login, answer(303, "", "Location: https://cloud.example.com/login/challenge/totp")},
			{"failure that names the code's page", counts, login, answer(303, "", "Location: /login?user=x&direct=1&redirect_url=/login/challenge/totp")},
			{"JSON", counts, request(login.line, `{"user":"USER","password":"SECRET"}`), again},
			{"query", counts, request("POST /login?"+form, ""), again},
			{"a client polls for its login", neutral, request("POST /login/v2/poll", "token=1"), answer(404, "")},
			{"wrong Basic on WebDAV", counts, request("PROPFIND "+files, "", basic), answer(401, "")},
			{"wrong Basic on OCS", counts, request("GET /ocs/v2.php/cloud/user", "", basic), answer(401, "")},
			{"sync", forgives, request("PROPFIND "+files, "", basic), answer(207, "")},
			{"upload of a file named login", forgives, request("PUT "+files+"login", upload, basic), answer(201, "")},
			{"public share", neutral, request("PROPFIND /public.php/dav/files/1/", "", basic), answer(207, "")},
			{"public calendar", neutral, request("PROPFIND /remote.php/dav/files/../public-calendars/1/", "", basic), answer(207, "")},
			{"wrong confirmation", countsApart, request("POST /index.php/login/confirm", `{"password":"SECRET"}`), answer(403, "")},
			{"right confirmation", neutral, request("POST /login/confirm", `{"password":"SECRET"}`), answer(200, "{}")},
		},
		lures: []lure{
			{"remembered browser", "nc_token", request(login.line, form, "Cookie: nc_username=x; nc_token=1"), remembered, again},
			{"Basic beside the form", "Basic", request(login.line, form, basic), remembered, again},
			{"a session on WebDAV", "oc1", request("PROPFIND "+files, "", basic, "Cookie: oc1=1"), answer(207, ""), answer(401, "")},
		},
	}
}

func oauth2() standIn {
	const form = "grant_type=password&username=USER&password=SECRET"
	login, denied := request("POST /oauth/token", form), answer(400, `{"error":"invalid_grant"}`)
	token, poll := answer(200, `{"access_token":"1"}`), request(login.line, "grant_type=device_code&device_code=1")
	return standIn{
		profile: "oauth2", guess: login, refusal: denied,
		paths: []string{"/o/token/", "/realms/x/protocol/openid-connect/token", "/oauth/token.json", "/oauth/token;a=b", "/oauth/token;a=%2f..%2f..%2fx"},
		exchanges: []exchange{
			{"right password", forgives, request(login.line, form, "Authorization: Basic "+encode("client:secret")), token},
			{"wrong password as 401", counts, login, answer(401, denied.body)},
			{"GET", counts, request("GET /oauth/token?"+form, ""), denied},
			{"refresh", neutral, request(login.line, "grant_type=refresh_token&refresh_token=1"), token},
			{"refresh with a stray name", neutral, request(login.line, "grant_type=refresh_token&username=USER"), token},
			{"client grant with a stray name", neutral, request(login.line, "grant_type=client_credentials&username=USER"), token},
			{"a device polls", neutral, poll, answer(400, `{"error":"authorization_pending"}`)},
			{"a device polls too fast", neutral, poll, answer(400, `{"error":"slow_down"}`)},
			{"introspection", neutral, request("POST /oauth/token/introspect", "token=1"), answer(200, `{"active":false}`)},
		},
	}
}

func vaultwarden() standIn {
	const route = "POST /identity/connect/token"
	login, denied := request(route, "grant_type=password&username=USER&password=SECRET"), answer(400, `{"message":"Username or password is incorrect","error":""}`)
	token := answer(200, `{"access_token":"1"}`)
	mail := request("POST /api/two-factor/send-email-login", `{"email":"USER","masterPasswordHash":"SECRET"}`)
	return standIn{
		profile: "vaultwarden", guess: login, refusal: denied,
		paths: []string{"/identity/connect/token/", "/identity//connect/%74oken"},
		exchanges: []exchange{
			{"right password", forgives, login, token},
			{"other spellings of the fields", forgives, request(route, "granttype=password&UserName=USER&password=SECRET"), token},
			{"on to the second factor", neutral, login, answer(400, `{"error":"invalid_grant","TwoFactorProviders":["0"]}`)},
			{"wrong code", counts, login, answer(400, `{"message":"Invalid TOTP code!","error":""}`)},
			{"refresh", neutral, request(route, "grant_type=refresh_token&refresh_token=1"), token},
			{"refresh with a stray name", neutral, request(route, "grant_type=refresh_token&username=USER"), token},
			{"wrong password for a mailed code", counts, mail, denied},
			{"right password for a mailed code", neutral, mail, answer(200, "")},
			{"wrong admin token", countsApart, request("POST /admin", "token=SECRET"), answer(401, "")},
			{"right admin token", neutral, request("POST /admin/", "token=SECRET"), answer(200, "")},
			{"attachment", neutral, request("POST /api/ciphers/1/attachment/2", upload), answer(200, "")},
		},
	}
}
