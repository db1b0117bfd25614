package profile

import (
	"cmp"
	"net/url"
	"testing"
)

func TestAPathMatchesInEveryReading(t *testing.T) {
	for _, c := range []struct {
		pattern, asked, rewritten, prefix string
		matches, clean                    bool
	}{
		{"/login", "/login", "", "", true, true},
		{"/login", "/LOGIN/", "", "", true, true},
		{"/login", "/%6cogin", "", "", true, true},
		{"/login", "/logins", "", "", false, true},
		{"/login", "/x/../login", "", "", true, false},
		{"/login", "/x/%2E%2E/login", "", "", true, false},
		{"/login", "/x/..;/login;a", "", "", true, false},
		{"/login", `/x%5C..%5Clogin`, "", "", true, false},
		{"/a/b", "/a//b", "", "", true, false},
		{"/a/b", "/a%2Fb", "", "", true, false},
		{"/reset/*", "/reset/../admin", "", "", true, false},
		{"/reset/*", "/reset/%252e%252e/admin", "", "", true, false},
		{"/login", "/login", "/index.php", "", true, true},
		{"/login", "/enter", "/login", "", true, true},
		{"/login", "/git/login", "", "/git", true, true},
		{"/login", "/GIT/login", "/index.php", "/git", true, true},
		{"/login", "/gitlogin", "", "/git", false, true},
		{"/", "/git", "", "/git", true, true},
		{"/?task=logout", "/?a=1&task=logout", "", "", true, true},
		{"/?task=logout", "/?task=mail", "", "", false, true},
		{"/?task=logout", "/", "", "", false, true},
	} {
		asked, _ := url.ParseRequestURI(c.asked)
		now, _ := url.ParseRequestURI(cmp.Or(c.rewritten, c.asked))
		target := NewTarget(asked, now, c.prefix)
		if matches := new(errorList).paths(c.pattern).Match(&target); matches != c.matches || target.Clean != c.clean {
			t.Errorf("%+v: matches %v, clean %v", c, matches, target.Clean)
		}
	}
}
