package mfagate

import (
	_ "embed"
	"io"
	"net/http"
)

//go:embed pages/worker.js
var workerScript string

// asksForWorker reports whether a browser is looking for a new version of the app's service worker.
func asksForWorker(r *http.Request) bool {
	return r.Method == http.MethodGet && r.Header.Get("Service-Worker") == "script"
}

// sendWorker replaces the app's service worker, until the next sign-in, with one that answers nothing.
// One that answers from its cache would keep the browser from ever reaching the gate's page.
func sendWorker(w http.ResponseWriter) {
	h := w.Header()
	h.Set("Content-Type", "text/javascript; charset=utf-8")
	h.Set("Service-Worker-Allowed", "/") // the app's may have had a scope above its own folder
	neverCache(w)
	_, _ = io.WriteString(w, workerScript) // fails only if the client has gone
}
