package profile

import (
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"
)

func shop(t testing.TB) *App {
	t.Helper()
	app, err := New("shop", &Definition{
		Session: []string{"sid", "wordpress_*"}, Dependent: []string{"user-*"}, Unsealed: []string{"wordpress_test_cookie"},
		Routes: []RouteDefinition{{Login: true, Paths: []string{"/login"}, Keep: []string{"user-*"}, StripCookie: []string{"token"}, StripHeader: []string{"X-Key"}}},
	})
	if err != nil {
		t.Fatal(err)
	}
	return app
}

func without(app *App, lines ...string) []string {
	h := http.Header{"Cookie": lines}
	RewriteCookies(h, func(pair string) string {
		if app.Cookies.In(pair) {
			return ""
		}
		return pair
	})
	return h["Cookie"]
}

var spellings = []string{
	"sid=x", "SID=x", " sid =x", "%73id=x", "%20sid=x", "+sid=x", "sid[]=x", "sid%00y=x", "ſid=x", "\xa0sid=x", "sid\xc2\x85=x", `"sid"=x`,
	"a=b,sid=x", "a=b sid=x", "a=b\tsid\t=x", `a="b"sid=x`, "=sid=x", "a sid=x", "$Version=1,sid=x",
	"wordpress.1=x", "wordpress 1=x", "wordpress[1=x", "wordpress_test_cookie[=x", "user_bob=x",
}

func TestEverySpellingOfASessionCookieIsRemovedAndNoOther(t *testing.T) {
	app := shop(t)
	for _, spelling := range spellings {
		if got := without(app, "a=1; "+spelling, "b=2"); len(got) != 1 || got[0] != "a=1; b=2" {
			t.Errorf("%q leaves %q", spelling, got)
		}
	}
	for _, innocent := range []string{"_sid=x", "sid2=x", "a=sid", "next=/x?sid=1", "a=b&sid=1", "wordpress_test_cookie=WP Cookie check", `a={"sid":1}`, "a=c2lk==", "a=1;b=2"} {
		if got := without(app, innocent); len(got) != 1 || got[0] != innocent {
			t.Errorf("%q becomes %q", innocent, got)
		}
	}
}

// readers find the cookies of a header in the ways that real servers do.
var readers = map[string]func(line string) (names []string){
	"Go": func(line string) (names []string) {
		for _, c := range (&http.Request{Header: http.Header{"Cookie": {line}}}).Cookies() {
			names = append(names, c.Name)
		}
		return names
	},
	"PHP": func(line string) []string {
		return splitAndName(line, ";", func(name string) string {
			if decoded, err := url.QueryUnescape(name); err == nil { // as before 7.4.3
				name = decoded
			}
			name, _, _ = strings.Cut(strings.TrimLeft(name, " \t"), "\x00")
			if before, after, ok := strings.Cut(name, "["); ok && strings.Contains(after, "]") {
				name = before
			}
			return strings.NewReplacer(".", "_", " ", "_", "[", "_").Replace(name)
		})
	},
	"Django":  func(line string) []string { return splitAndName(line, ";", strings.TrimSpace) },
	"ASP.NET": func(line string) []string { return splitAndName(line, ";,", foldCase) },
	"Werkzeug": func(line string) []string {
		return splitAndName(regexp.MustCompile(`(^|;)\s*=+`).ReplaceAllString(line, "$1"), ";", strings.TrimSpace)
	},
	"Python": func(line string) (names []string) {
		for _, match := range regexp.MustCompile(`(?:^|[\s;])([\w.%+-]+)\s*=`).FindAllStringSubmatch(line, -1) {
			names = append(names, match[1])
		}
		return names
	},
}

func foldCase(name string) string { return strings.ToLower(strings.ToUpper(strings.TrimSpace(name))) }

func splitAndName(line, separators string, read func(string) string) (names []string) {
	for pair := range strings.FieldsFuncSeq(line, func(r rune) bool { return strings.ContainsRune(separators, r) }) {
		if name, _, hasValue := strings.Cut(pair, "="); hasValue {
			names = append(names, read(name))
		}
	}
	return names
}

// FuzzNoSessionCookieIsLeft holds that no server finds one in what is left, however a proxy joins the lines.
func FuzzNoSessionCookieIsLeft(f *testing.F) {
	app := shop(f)
	for _, spelling := range spellings {
		f.Add("a=1; "+spelling, "b=2")
	}
	f.Add("sid", "=x")
	f.Fuzz(func(t *testing.T, first, second string) {
		for _, joint := range []string{"; ", ", "} {
			left := strings.Join(without(app, first, second), joint)
			for server, read := range readers {
				for _, name := range read(left) {
					if name == "sid" || strings.HasPrefix(name, "wordpress_") && fold(name, false) != "wordpress_test_cookie" {
						t.Errorf("%s finds %q in %q", server, name, left)
					}
				}
			}
		}
	})
}

func TestAnAttemptLosesWhatCouldPassForAPassword(t *testing.T) {
	h := http.Header{"X-Key": {"k"}, "Cookie": {"a=1; sid=bare; sid=ag0.sealed; sid=ag0.x,sid=bare; user-bob=1; Token=t; authguard_device_1=d; authguard_x=1 sid=bare"}}
	shop(t).Routes[0].Strip(h)
	if want := "a=1; sid=ag0.sealed; user-bob=1; authguard_device_1=d"; len(h) != 1 || h.Get("Cookie") != want {
		t.Errorf("got %v, want only the cookies %s", h, want)
	}
}
