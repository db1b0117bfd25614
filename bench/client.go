package main

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/pquerna/otp/totp"
)

const user, password = "alice", "bench-password"

// app stands behind the proxy. It signs in whoever posts to it.
func app(w http.ResponseWriter, r *http.Request) {
	if r.Method == http.MethodPost {
		http.SetCookie(w, &http.Cookie{Name: "sid", Value: rand.Text(), Path: "/", HttpOnly: true})
	} else if c, err := r.Cookie("sid"); err != nil || strings.Contains(c.Value, ".") {
		w.WriteHeader(http.StatusUnauthorized) // it is missing, or still sealed
	}
	_, _ = io.WriteString(w, "ok") // fails only if wrk has ended
}

// prepare gives the side's client the headers that wrk will send.
func (srv *server) prepare(ctx context.Context) (err error) {
	switch srv.signIn {
	case anonymous:
		_, _, err = srv.call(ctx, srv.site, nil) // uses up a limit of one
	case byBasic:
		srv.header.Set("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(user+":"+password)))
	case byAuthForm:
		_, _, err = srv.call(ctx, srv.site+"/?authguard=login", url.Values{"username": {user}, "password": {password}})
	case byOwnLogin:
		_, _, err = srv.call(ctx, srv.site+"/login", url.Values{"user": {user}})
	}
	if err != nil || !srv.enrolled {
		return err
	}
	return srv.enrol(ctx)
}

// call is a GET, or with a form a POST. It keeps the cookies that the answer sets.
func (srv *server) call(ctx context.Context, address string, form url.Values) (status int, body []byte, err error) {
	method := http.MethodGet
	if form != nil {
		method = http.MethodPost
	}
	request, err := http.NewRequestWithContext(ctx, method, address, strings.NewReader(form.Encode()))
	if err != nil {
		return 0, nil, err
	}
	request.Header = srv.header.Clone()
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	response, err := http.DefaultTransport.RoundTrip(request)
	if err != nil {
		return 0, nil, err
	}
	defer func() { _ = response.Body.Close() }()
	for _, c := range response.Cookies() {
		if c.Value != "" {
			srv.header.Set("Cookie", strings.TrimPrefix(srv.header.Get("Cookie")+"; "+c.Name+"="+c.Value, "; "))
		}
	}
	body, err = io.ReadAll(response.Body)
	return response.StatusCode, body, err
}

func (srv *server) enrol(ctx context.Context) error {
	var answer struct {
		StepToken string `json:"step_token"`
		Secret    string `json:"secret"`
	}
	step := func(query string, form url.Values) error {
		_, body, err := srv.call(ctx, srv.site+query, form)
		if err != nil {
			return err
		}
		return json.Unmarshal(body, &answer)
	}
	if err := step("/?authguard=account", nil); err != nil {
		return err
	}
	if err := step("/?authguard=enroll", url.Values{"step_token": {answer.StepToken}}); err != nil {
		return err
	}
	code, err := totp.GenerateCode(answer.Secret, time.Now())
	if err != nil {
		return err
	}
	return step("/?authguard=confirm", url.Values{"step_token": {answer.StepToken}, "code": {code}})
}
