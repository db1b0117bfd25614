package adminapi

import (
	"context"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/operate"
)

func trust(ctx context.Context, o *operate.Operator, r operate.Request) (*operate.TrustCode, error) {
	life, err := requestedLength(r, account.TrustCodeLife)
	if err != nil {
		return nil, err
	}
	return o.Trust(ctx, r.Realm, r.User, life)
}
