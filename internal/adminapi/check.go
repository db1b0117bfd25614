package adminapi

import (
	"encoding/json"
	"net/http"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/check"
	"github.com/caddyauthguard/caddy-authguard/internal/operate"
	"github.com/caddyauthguard/caddy-authguard/internal/trial"
)

// CheckRoutes gives the routes of `check <url>`. running gives a nil Book if no configuration has a guard.
func CheckRoutes(running func() (*trial.Book, []check.Site)) []Route {
	route := func(name string, serve func(http.ResponseWriter, check.Ask, *trial.Book, []check.Site) error) Route {
		return Route{http.MethodPost, name, func(_ *operate.Operator, w http.ResponseWriter, r *http.Request) error {
			var ask check.Ask
			if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRequest)).Decode(&ask); err != nil {
				return badRequest(`the body must be JSON such as {"host": "app.example.com"}: ` + err.Error())
			}
			book, sites := running()
			if book == nil {
				return errReloaded
			}
			return serve(w, ask, book, sites)
		}}
	}
	return []Route{route("check", servePass), route("check-result", serveSeen)}
}

var errReloaded = &operate.Refusal{Cause: operate.Conflict, Message: "that ticket is not known, as after a reload; run the check again"}

func servePass(w http.ResponseWriter, ask check.Ask, book *trial.Book, sites []check.Site) error {
	site := check.SiteOf(sites, ask.Host)
	if site == nil {
		return &operate.Refusal{Cause: operate.Unknown, Message: "this Caddy has no site for " + ask.Host + ", so no password was sent there"}
	}
	return answer(w, &check.Pass{Ticket: book.Issue(time.Now()), Logins: site.Logins}, nil)
}

func serveSeen(w http.ResponseWriter, ask check.Ask, book *trial.Book, _ []check.Site) error {
	sightings, known := book.Collect(ask.Ticket)
	if !known {
		return errReloaded
	}
	return answer(w, &check.Seen{Throttles: append([]trial.Sighting{}, sightings...)}, nil)
}
