package request

import "net/http"

// IsEarly reports whether r came as TLS early data. Its sender has not yet shown that the address is theirs.
func IsEarly(r *http.Request) bool { return r.TLS != nil && !r.TLS.HandshakeComplete }

// RefuseEarly has the client send the request again after the handshake. It answers by itself, since an error route may lead to the app.
func (q *State) RefuseEarly(w http.ResponseWriter) {
	q.Answered = true
	w.Header().Set("Cache-Control", "no-store")
	http.Error(w, "Send this request again once the TLS handshake is complete.", http.StatusTooEarly)
}
