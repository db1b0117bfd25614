package apps

import (
	"encoding/base64"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func startRadicale(t *testing.T) app {
	rig.Need(t, "radicale", "radicale")
	h := newHome(t, "radicale")
	a := app{profile: "radicale", address: h.address}
	server := h.spawn("radicale", "--config", "config")
	server.WaitListening("tcp", a.address)
	a.checks = func() int {
		log := server.Output()
		return strings.Count(log, "Successful login") + strings.Count(log, "Failed login attempt")
	}
	return a
}

func TestRadicale(t *testing.T) {
	t.Parallel()
	startRadicale(t).eachWay(t, testRadicale)
}

func testRadicale(t *testing.T, radicale app) {
	list := func(c *rig.Client, password string) rig.Response {
		return c.Basic("alice", password).Send("PROPFIND", "/alice/", "", "")
	}
	fail := func(c *rig.Client, times int) {
		for range times {
			list(c, wrong()).Want(401)
		}
	}

	t.Run("the right password works", func(t *testing.T) {
		c := radicale.guard(t).Client()
		for range limit + 1 {
			c.Send("PROPFIND", "/alice/", "", "").Want(401) // the opening challenge
		}
		fail(c, limit-1)
		list(c, right).Want(207)
		fail(c, limit-1)

		alice := c.Basic("alice", right)
		alice.Send("MKCALENDAR", "/alice/work/", "", "").Want(201)
		defer alice.Send("DELETE", "/alice/work/", "", "")
		event := "BEGIN:VCALENDAR\r\nVERSION:2.0\r\nBEGIN:VEVENT\r\nUID:1\r\nDTSTART:20300101T100000Z\r\nDESCRIPTION:" +
			strings.Repeat("x", 70<<10) + "\r\nEND:VEVENT\r\nEND:VCALENDAR\r\n"
		alice.Send("PUT", "/alice/work/1.ics", "text/calendar; charset=utf-8", event).Want(201)
		if got := rig.Parallel(20, func(int) rig.Response { return list(c, right) }); got[207] != 20 {
			t.Errorf("statuses of a parallel sync: %v", got)
		}
	})

	t.Run("wrong ones are cut off", func(t *testing.T) {
		c := radicale.guard(t).Client()
		radicale.wantChecks(t, limit, func() {
			rig.Parallel(40, func(int) rig.Response { return list(c, wrong()) })
			list(c, right).Want(429)
		})
	})

	t.Run("an old password counts once", func(t *testing.T) {
		c := radicale.guard(t).Client()
		for range 2 * limit {
			list(c, "the-old-password").Want(401)
		}
		list(c, right).Want(207)
	})

	t.Run("answers without a check forgive nothing", func(t *testing.T) {
		c := radicale.guard(t).Client()
		fail(c, limit-1)
		radicale.wantChecks(t, 0, func() {
			c.Basic("alice", "x").Get("/.well-known/caldav").Want(301)
			c.Basic("alice", "x").Send("BREW", "/", "", "").Want(405)
			c.With("Authorization", "basic "+encode("alice:x")).Send("OPTIONS", "/", "", "").Want(200)
		})
		fail(c, 1)
		list(c, right).Want(429)
	})

	t.Run("spellings", func(t *testing.T) {
		c := radicale.guard(t).Client()
		fail(c, limit)
		as := func(name, authorization, contentType string) spelling {
			return spelling{name: name, method: "PROPFIND", path: "/", contentType: contentType, header: [2]string{"Authorization", authorization}}
		}
		guess := encode("alice:xyz")
		radicale.wantNoWayRound(t, c, radicale.direct(t), []spelling{
			as("no space", "Basic"+guess, ""),
			as("more space", "Basic \t "+guess, ""),
			as("junk in the Base64", "Basic "+guess[:2]+"!*"+guess[2:], ""),
			as("UTF-7", "Basic "+encode("+AGE-lice:x"), "text/xml; charset=utf-7"),
			as("escapes", "Basic "+encode(`\x61lice:x`), "text/xml; charset=unicode_escape"),
			as("UTF-16", "Basic "+encode("a\x00l\x00i\x00c\x00e\x00:\x00x\x00"), "text/xml; charset=utf-16le"),
			as("byte order mark", "Basic "+encode("\ufeffalice:x"), "text/xml; charset=utf-8-sig"),
			{name: "lower-case method", method: "propfind", path: "/", header: [2]string{"Authorization", "Basic " + guess}},
			{name: "public page", method: "GET", path: "/.web/", header: [2]string{"Authorization", "Basic " + guess}},
			{name: "OPTIONS", method: "OPTIONS", path: "/", header: [2]string{"Authorization", "Basic " + guess}},
		}, []spelling{
			as("lower-case scheme", "basic "+guess, ""),
			as("second scheme", "Bearer x, Basic "+guess, ""),
		})
	})
}

func encode(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) }
