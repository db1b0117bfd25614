package operate

import (
	"context"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
)

// TrustCode makes one browser trusted for a user. The store keeps only its hash.
type TrustCode Invitation

// Trust makes a code for a user who is refused as a stranger. Earlier codes stay good.
func (o *Operator) Trust(ctx context.Context, realm, user string, life time.Duration) (*TrustCode, error) {
	id, err := o.identify(ctx, realm, user, true)
	if err != nil {
		return nil, err
	}
	if !o.Guards.TakesTrustCodes(id.Realm) {
		return nil, refuse(Conflict, "no auth_throttle of realm %s would take the code: that needs the preset strict, with trust on. To end a lock, use unlock", id.Realm)
	}
	code, now := account.NewCode(), o.Store.Now()
	expires := now + life.Milliseconds()
	err = o.change(ctx, id, "trust_code", expires, func(a *account.Account) error {
		a.AddTrustCode(account.TrustCode{Code: account.Code{Hash: id.TrustHash(code), Expires: expires}}, now)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return &TrustCode{id.Realm, id.Name, code, audit.Instant(expires)}, nil
}
