package authguard

import (
	"fmt"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
)

func TestOverridesFallBackFromUserToRealmToHandler(t *testing.T) {
	limit := func(key string, most int) limitLine {
		return limitLine{ruleKey{Key: key}, most, caddy.Duration(time.Minute)}
	}
	throttle := &Throttle{
		realmOption: realmOption{Realm: "{host}", RealmValues: []string{"*.example"}},
		ruleLines:   ruleLines{Limit: []limitLine{limit("ip", 40)}, Delay: []delayLine{{ruleKey: ruleKey{Key: "user", Off: true}}}},
		Override: []throttleOverride{
			{target{User: "Ａdmin"}, ruleLines{Limit: []limitLine{limit("ip+user", 1)}}},
			{target{Realm: "A.example"}, ruleLines{Limit: []limitLine{limit("ip+user", 2), limit("ip", 20)}}},
		},
	}
	if err := throttle.compile(); err != nil {
		t.Fatal(err)
	}
	for who, want := range map[target][2]int{
		{"b.example", "bob"}: {5, 40}, {"a.example", "bob"}: {2, 20}, {"b.example", "admin"}: {1, 40}, {"a.example", "admin"}: {1, 20},
	} {
		plan := throttle.plans.of(who.Realm, who.User)
		if got := [2]int{plan.Rules[0].Max, plan.Rules[1].Max}; got != want || plan.Realm != who.Realm {
			t.Errorf("%v has limits %v in realm %s, want %v", who, got, plan.Realm, want)
		}
		if user := plan.Rules[2]; user.Longest != 0 || user.Failures != 10 {
			t.Errorf("%v: turning the delay off must leave the preset's lockout, got %+v", who, user)
		}
	}

	for i := range 3 * maxPlans {
		throttle.plans.of(fmt.Sprintf("r%d.example", i), "")
	}
	if n := len(throttle.plans.built); n > maxPlans {
		t.Errorf("a wildcard realm made the handler keep %d plans", n)
	}
}
