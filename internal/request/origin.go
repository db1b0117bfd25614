package request

import (
	"net/http"
	"strings"
)

var origins http.CrossOriginProtection

// OwnOrigin gives the origin that a browser must have been on, given the one that it names. Secure and proxied are as in State.
func OwnOrigin(r *http.Request, secure, proxied bool, named string) string {
	own := "http://" + r.Host
	if secure {
		own = "https://" + r.Host
	}
	// A proxy may drop the port from Host, and then nothing tells us which one the browser used.
	port, ok := strings.CutPrefix(named, strings.ToLower(own)+":")
	if ok && proxied && port != "" && strings.Trim(port, "0123456789") == "" {
		return named
	}
	return own
}

// CrossOrigin reports whether a form comes from another origin.
func CrossOrigin(r *http.Request, secure, proxied bool) bool {
	// Over plain HTTP only Origin tells, and it has the port that a proxy may have dropped from Host.
	if origin := r.Header.Get("Origin"); r.Header.Get("Sec-Fetch-Site") == "" && origin == OwnOrigin(r, secure, proxied, origin) {
		return false
	}
	return origins.Check(r) != nil
}
