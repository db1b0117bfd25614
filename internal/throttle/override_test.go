package throttle

import (
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/realm"
	"github.com/caddyauthguard/caddy-authguard/internal/rules"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

func TestOverridesFallBackFromUserToRealmToHandler(t *testing.T) {
	limit := func(key string, most int) rules.Line {
		return rules.Line{Kind: rules.Limit, Key: key, Numbers: limiter.Rule{Max: most, Window: time.Minute}}
	}
	throttle, err := New(Config{
		Realm: realm.Option{Realm: "{host}", RealmValues: []string{"*.example"}},
		Rules: rules.Lines{limit("ip", 40), {Kind: rules.Delay, Key: "user", Off: true}},
		Overrides: []rules.Override[rules.Lines]{
			{Target: rules.Target{User: "Ａdmin"}, Settings: rules.Lines{limit("ip+user", 1)}},
			{Target: rules.Target{Realm: "A.example"}, Settings: rules.Lines{limit("ip+user", 2), limit("ip", 20)}},
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	for who, want := range map[[2]string][2]int{
		{"b.example", "bob"}: {5, 40}, {"a.example", "bob"}: {2, 20}, {"b.example", "admin"}: {1, 40}, {"a.example", "admin"}: {1, 20},
	} {
		plan := throttle.Plans.Of(who[0], who[1])
		if got := [2]int{plan.Rules[0].Max, plan.Rules[1].Max}; got != want || plan.Realm != who[0] {
			t.Errorf("%v has limits %v in realm %s, want %v", who, got, plan.Realm, want)
		}
		if user := plan.Rules[2]; user.Longest != 0 || user.Failures != 10 {
			t.Errorf("%v: turning the delay off must leave the preset's lockout, got %+v", who, user)
		}
	}
}
