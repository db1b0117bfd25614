package redis

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
)

// costSite takes names from a header, so that it can have any number of users.
const costSite = `{
	authguard {
		store redis {$REDIS}
		secret ` + secret + `
	}
	log {
		level error
	}
}

{$SITE} {
	handle /login {
		auth_throttle {
			username field user
			success status 200
		}
		@right query password=right
		respond @right 200
		respond 401
	}
	handle {
		mfa_gate {
			user {header.X-User}
			idle 200s
		}
		respond "inside"
	}
}
`

// sessionNote is how often a session's use is written down under costSite's idle time.
const sessionNote = 10 * time.Second

// visitor has a name, an address and cookies of its own.
type visitor struct {
	*rig.Client
	name string
	app  *rig.Authenticator
}

func (v *visitor) login(password string, status int) {
	v.PostForm("/login?password="+password, "user", v.name).Want(status)
}

func (v *visitor) enrol() {
	v.login(right, http.StatusOK)
	v.app = v.Enrol("/")
}

func (v *visitor) browse() { v.Get("/").Want(http.StatusOK) }

// BenchmarkCost gives what each thing that a user does costs Redis. Run it with -benchtime 2000x: that many users.
func BenchmarkCost(b *testing.B) {
	for _, c := range []struct {
		name         string
		prepare, act func(*visitor)
		pause        time.Duration
	}{
		{name: "enrol", act: (*visitor).enrol},
		{name: "failed login", act: func(v *visitor) { v.login("wrong", http.StatusUnauthorized) }},
		{name: "sign in", prepare: (*visitor).enrol, act: func(v *visitor) {
			v.HTTP.Jar = nil // as on another device
			v.login(right, http.StatusOK)
			v.Verify("/", v.app.Code(1)).Want(http.StatusOK)
		}},
		{name: "session in use", prepare: (*visitor).enrol, pause: sessionNote, act: (*visitor).browse},
	} {
		b.Run(c.name, func(b *testing.B) {
			server := redistest.Start(b)
			caddy := rig.Start(b, costSite, rig.Env("REDIS", server.URL()))
			visitors, transport := make([]*visitor, b.N), caddy.Client().HTTP.Transport
			for i := range visitors {
				name := fmt.Sprintf("user%06d@example.com", i)
				visitors[i] = &visitor{name: name, Client: caddy.Client().With("X-User", name).From(fmt.Sprintf("10.%d.%d.%d", i>>16, i>>8&255, i&255))}
				visitors[i].HTTP.Transport = transport
				if c.prepare != nil {
					c.prepare(visitors[i])
				}
			}
			time.Sleep(c.pause)
			report := server.Meter(b)
			b.ResetTimer()
			for _, v := range visitors {
				c.act(v)
			}
			b.StopTimer()
			caddy.Stop() // writes down the last sessions
			report(b.N)
		})
	}
}
