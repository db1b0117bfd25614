package apps

import (
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// verdict is what a profile must make of an exchange.
type verdict int

const (
	counts      verdict = iota // as a wrong password of that user
	countsApart                // against the address, in a budget of its own
	forgives                   // the user's wrong passwords
	neutral                    // neither counts nor forgives
)

// ask is a request. USER stands for the user's name and SECRET for a password that is never the same.
type ask struct {
	line, body string // "POST /login"
	headers    []string
}

const basic = "Authorization: Basic"

func request(line, body string, headers ...string) ask { return ask{line, body, headers} }

type reply struct {
	status  int
	body    string
	headers []string
}

func answer(status int, body string, headers ...string) reply { return reply{status, body, headers} }

// exchange is a request, and the answer that the app's source gives to it.
type exchange struct {
	name  string
	want  verdict
	ask   ask
	reply reply
}

// lure is a request that gets the reply, with no password checked, as long as the app sees
// the bait in its target or headers. The profile must remove the bait, so that the password is checked.
type lure struct {
	name, bait string
	ask        ask
	reply      reply
	otherwise  reply
}

// standIn describes an app by its recorded answers.
type standIn struct {
	profile string
	// guess and refusal are a wrong password on the main route.
	guess     ask
	refusal   reply
	paths     []string // other spellings of that route
	exchanges []exchange
	lures     []lure
	// unchecked carry Basic where a wrong password would not be a 401, so the app must not see it.
	unchecked []ask
}

// stage serves whichever answer the running case has set.
type stage struct {
	handler atomic.Pointer[func(*http.Request) reply]
	seen    atomic.Int64
}

func (s *stage) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.seen.Add(1)
	_, _ = io.Copy(io.Discard, r.Body)
	reply := (*s.handler.Load())(r)
	for _, header := range reply.headers {
		name, value, _ := strings.Cut(header, ": ")
		w.Header().Add(name, value)
	}
	w.WriteHeader(reply.status)
	_, _ = io.WriteString(w, reply.body)
}

// visitor has a name and an address that no other case uses.
type visitor struct {
	t      *testing.T
	stage  *stage
	client *rig.Client
	user   string
}

// reaches sends a request and reports whether the app saw it. If not, the answer must be 429.
func (v visitor) reaches(a ask, handler func(*http.Request) reply) bool {
	v.t.Helper()
	v.stage.handler.Store(&handler)
	before := v.stage.seen.Load()
	secret := "secret" + strconv.FormatInt(before, 10)
	fill := strings.NewReplacer("USER", v.user, "SECRET", secret).Replace
	c, contentType := v.client, formType
	if strings.HasPrefix(a.body, "{") {
		contentType = jsonType
	}
	for _, header := range a.headers {
		if name, value, _ := strings.Cut(header, ": "); header == basic {
			c = c.Basic(v.user, secret)
		} else {
			c = c.With(name, value)
		}
	}
	method, path, _ := strings.Cut(fill(a.line), " ")
	r := c.Send(method, path, contentType, fill(a.body))
	if v.stage.seen.Load() == before {
		r.Want(http.StatusTooManyRequests)
		return false
	}
	return true
}

func always(r reply) func(*http.Request) reply { return func(*http.Request) reply { return r } }

func (v visitor) passes(times int, a ask, handler func(*http.Request) reply) {
	v.t.Helper()
	for i := range times {
		if !v.reaches(a, handler) {
			v.t.Fatalf("%s: try %d of %d was refused", a.line, i+1, times)
		}
	}
}

func (v visitor) stopped(a ask, handler func(*http.Request) reply) {
	v.t.Helper()
	if v.reaches(a, handler) {
		v.t.Errorf("%s reached the app past the limit", a.line)
	}
}

// pastEveryLimit is more than any profile allows an address.
const pastEveryLimit = 51

func (s standIn) check(v visitor, want verdict, a ask, handler func(*http.Request) reply) {
	refusal := always(s.refusal)
	v.passes(limit-1, s.guess, refusal)
	switch want {
	case counts:
		v.passes(1, a, handler)
		v.stopped(a, handler)
	case countsApart:
		v.passes(limit, a, handler)
		v.stopped(a, handler)
		v.passes(1, s.guess, refusal)
	case forgives:
		v.passes(1, a, handler)
		v.passes(limit, s.guess, refusal)
	case neutral:
		v.passes(pastEveryLimit, a, handler)
		v.passes(1, s.guess, refusal)
	}
	v.stopped(s.guess, refusal)
}

func (l lure) answer(r *http.Request) reply {
	var head strings.Builder
	_ = r.Header.Write(&head) // a Builder takes everything
	if strings.Contains(r.RequestURI+"\n"+head.String(), l.bait) {
		return l.reply
	}
	return l.otherwise
}

func TestStandIns(t *testing.T) {
	t.Parallel()
	for _, s := range []standIn{gitea(), grafana(), homeAssistant(), immich(), jellyfin(), nextcloud(), oauth2(), vaultwarden()} {
		t.Run(s.profile, func(t *testing.T) { app{profile: s.profile}.eachWay(t, s.test) })
	}
	t.Run("forgejo", func(t *testing.T) { gitea().test(t, app{profile: "forgejo"}) })
}

func (s standIn) test(t *testing.T, a app) {
	stage, visitors := new(stage), 0
	a.address = rig.Serve(t, stage)
	caddy := a.guard(t)
	run := func(name string, want verdict, a ask, handler func(*http.Request) reply) {
		t.Run(name, func(t *testing.T) {
			visitors++
			n := strconv.Itoa(visitors)
			client := rig.NewClient(t, caddy.URL).From("192.0.2." + n)
			client.HTTP.Jar = nil // a device cookie would bring a budget of its own
			s.check(visitor{t, stage, client, "user" + n + "@example.com"}, want, a, handler)
		})
	}
	run("wrong password", counts, s.guess, always(s.refusal))
	for _, path := range s.paths {
		run(path, counts, request("POST "+path, s.guess.body), always(s.refusal))
	}
	for _, e := range s.exchanges {
		run(e.name, e.want, e.ask, always(e.reply))
	}
	for _, l := range s.lures {
		want := counts
		if l.bait == ".." && !a.recipe { // a profile leaves the path as it is, and takes no success from it
			want = neutral
		}
		run(l.name, want, l.ask, l.answer)
	}
	for _, a := range s.unchecked {
		run("Basic on "+a.line, neutral, a, func(r *http.Request) reply {
			if r.Header.Get("Authorization") != "" {
				t.Errorf("%s: the app saw the credentials", a.line)
			}
			return answer(302, "", "Location: /login")
		})
	}
}
