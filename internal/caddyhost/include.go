package caddyhost

import (
	"context"
	"crypto/rand"
	"net/http"
	"slices"
	"strings"
	"sync"
)

// The httpInclude function of a template makes a new request, which shares only a copy of the headers with
// the page's. By then the guards have taken their cookies out. So the page's request carries a random key to
// what it came with. The key is of no use to the app: it counts only in a request that Caddy itself made.
const includeHeader = "Authguard-Include"

// loan is what an included page takes over from the request that includes it.
type loan struct {
	cookies                     []string
	clientIP                    string
	proxied, secure, ownAddress bool
}

// loans maps a key to its *loan, while the lending request lasts.
var loans sync.Map

// LendToIncludes lets the pages that this request's template includes pass as it does. Call it before taking any cookie.
func (q *Request) LendToIncludes(r *http.Request) {
	if q.loan != nil {
		return
	}
	key := rand.Text()
	q.loan = &loan{slices.Clone(r.Header["Cookie"]), q.ClientIP, q.Proxied, q.Secure, q.OwnAddress(r)}
	loans.Store(key, q.loan)
	context.AfterFunc(r.Context(), func() { loans.Delete(key) })
	r.Header.Set(includeHeader, key)
}

// borrow completes a request that no client sent.
func (q *Request) borrow(r *http.Request) {
	found, ok := loans.Load(r.Header.Get(includeHeader))
	if !ok {
		// The including page met no guard, so the cookies are still there, and their names tell the scheme. The address is made up.
		cookies := strings.Join(r.Header["Cookie"], ";")
		q.loan, q.Secure = &loan{}, q.Secure || strings.Contains(cookies, "__Host-authguard_") || strings.Contains(cookies, "__Secure-authguard_")
		return
	}
	q.loan = found.(*loan)
	q.ClientIP, q.Proxied, q.Secure = q.loan.clientIP, q.loan.proxied, q.loan.secure
	if len(q.loan.cookies) > 0 {
		r.Header["Cookie"] = slices.Clone(q.loan.cookies)
	}
}
