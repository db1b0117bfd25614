package caddyhost

import "net/http"

// Reenter implements request.Server.
func (q *Request) Reenter(w http.ResponseWriter, r, client *http.Request) (whole bool) {
	server := serverOf(client)
	r.Host, r.RemoteAddr, r.TLS, r.RequestURI = client.Host, client.RemoteAddr, client.TLS, r.URL.RequestURI()
	if q.Proxied {
		for _, name := range append([]string{"X-Forwarded-For"}, server.ClientIPHeaders...) {
			r.Header.Set(name, q.ClientIP)
		}
		for _, name := range []string{"X-Forwarded-Proto", "X-Forwarded-Host"} {
			if value := client.Header.Get(name); value != "" {
				r.Header.Set(name, value)
			}
		}
	}
	defer func() {
		// This is how the proxy ends an answer that broke off.
		if cause := recover(); cause != nil && cause != http.ErrAbortHandler { //nolint:errorlint // net/http compares it so too
			panic(cause)
		}
	}()
	server.ServeHTTP(w, r)
	return true
}
