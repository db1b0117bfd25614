package syntax

import (
	"fmt"
	"reflect"

	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
)

// ClaimRealm refuses a second site block that uses an app's profile, unless both name a realm.
// Two installations of one app have different users, and must not share accounts by accident.
func ClaimRealm(h httpcaddyfile.Helper, app string, named bool) error {
	type use struct {
		site  uintptr
		named bool
	}
	key, site := "authguard.app."+app, siteOf(h)
	uses, _ := h.State[key].([]use)
	for _, other := range uses {
		if other.site != site && (!named || !other.named) {
			return fmt.Errorf("two site blocks use the app %[1]s, so each must name its realm, in auth_throttle and in mfa_gate: "+
				"`realm %[1]s` keeps the accounts that the site has had so far, and the same name in both shares them", app)
		}
	}
	h.State[key] = append(uses, use{site, named})
	return nil
}

// siteOf tells site blocks apart. Caddy has no exported way to do that, and without this field all are one.
func siteOf(h httpcaddyfile.Helper) uintptr {
	block := reflect.ValueOf(h).FieldByName("parentBlock")
	if block.Kind() != reflect.Struct || block.FieldByName("Segments").Kind() != reflect.Slice {
		return 0
	}
	return block.FieldByName("Segments").Pointer()
}
