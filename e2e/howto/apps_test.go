package howto

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"strings"
	"sync"
)

const token = "0123456789abcdef0123456789abcdef01234567"

// gitea stands in for the routes of Gitea that its profile reads. e2e/apps runs the real one.
func gitea() http.Handler {
	var sessions sync.Map
	userOf := func(r *http.Request) string {
		if name, secret, _ := r.BasicAuth(); secret == password || secret == token {
			return name
		}
		if cookie, err := r.Cookie("i_like_gitea"); err == nil {
			if name, known := sessions.Load(cookie.Value); known {
				return name.(string)
			}
		}
		return ""
	}
	mux := http.NewServeMux()
	mux.HandleFunc("POST /user/login", func(w http.ResponseWriter, r *http.Request) {
		if r.PostFormValue("password") != password {
			_, _ = fmt.Fprint(w, "Username or password is incorrect.")
			return
		}
		id := rand.Text()
		sessions.Store(id, r.PostFormValue("user_name"))
		http.SetCookie(w, &http.Cookie{Name: "i_like_gitea", Value: id, Path: "/"})
		http.Redirect(w, r, "/", http.StatusSeeOther)
	})
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		if name := userOf(r); name != "" {
			_, _ = fmt.Fprintf(w, `<div class="menu user-menu"><div class="header">Signed in as <strong>%s</strong>`, name)
		} else {
			_, _ = fmt.Fprint(w, "signed out")
		}
	})
	return mux
}

// plainApp has no login, but for a token under /api/. It says what it was sent.
var plainApp = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
	if strings.HasPrefix(r.URL.Path, "/api/") && r.Header.Get("Authorization") != "Bearer "+token {
		w.WriteHeader(http.StatusForbidden)
	}
	echo(w, r)
})

func echo(w http.ResponseWriter, r *http.Request) {
	_, _ = fmt.Fprintf(w, "the app: user [%s], credentials [%s]", r.Header.Get("Remote-User"), r.Header.Get("Authorization"))
}
