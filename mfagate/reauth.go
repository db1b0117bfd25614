package mfagate

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"
)

func newReauthClient() *http.Client {
	return &http.Client{
		Timeout: 10 * time.Second,
		// No proxy from the environment, and no connection left open after a reload.
		Transport: &http.Transport{DisableKeepAlives: true},
		// A redirect to a login page would end in a 200.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// checkPassword asks the reauth URL. An error means that it gave no verdict.
func (v *visit) checkPassword() (bool, error) {
	if strings.Contains(v.User, ":") { // Basic would read the part before it as another user
		return false, fmt.Errorf("a user name with a colon cannot be sent to the reauth URL")
	}
	req, err := http.NewRequestWithContext(context.WithoutCancel(v.r.Context()), http.MethodGet, v.Reauth, nil)
	if err != nil {
		return false, err
	}
	req.SetBasicAuth(v.User, v.form.Password)
	resp, err := v.client.Do(req)
	if err != nil {
		return false, err
	}
	_ = resp.Body.Close() // only the status matters
	switch resp.StatusCode {
	case http.StatusTooManyRequests, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		return false, fmt.Errorf("the reauth URL answered %d", resp.StatusCode)
	}
	return resp.StatusCode/100 == 2, nil
}
