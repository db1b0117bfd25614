package realm

import (
	"testing"

	"github.com/caddyserver/caddy/v2"
)

func TestClientCannotInventARealm(t *testing.T) {
	in := (Option{Realm: "{host}", RealmValues: []string{"A.example", "*.b.example"}}).Names()
	for host, want := range map[string]string{
		"a.example": "a.example", "A.EXAMPLE": "a.example", "X.b.example": "x.b.example",
		"": "", "b.example": "", ".b.example": "", "xb.example": "", "x.y.b.example": "", "*.b.example": "",
		"x y.b.example": "", "x{y}.b.example": "", "a.example.": "", "x.a.example": "", "default": "",
	} {
		repl := caddy.NewEmptyReplacer()
		repl.Set("host", host)
		if got := in.Of(repl); got != want {
			t.Errorf("%q is in realm %q, want %q", host, got, want)
		}
	}
}
