package mfagate

import (
	"encoding/base64"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/caddyauthguard/caddy-authguard/internal/keys"
)

func TestBadStepTokensAreRefusedUncounted(t *testing.T) {
	c := start(t)
	c.importTOTP("alice")
	parts := strings.Split(c.token(), ".")
	claims, err := base64.RawURLEncoding.DecodeString(parts[1])
	must(t, err)
	resign := func(algorithm jose.SignatureAlgorithm, key any, kind jose.ContentType) string {
		signer, err := jose.NewSigner(jose.SigningKey{Algorithm: algorithm, Key: key}, new(jose.SignerOptions).WithType(kind).WithHeader("kid", c.shared.Ring.Current()))
		must(t, err)
		signed, err := signer.Sign(claims)
		must(t, err)
		text, err := signed.CompactSerialize()
		must(t, err)
		return text
	}
	public, err := c.shared.Ring.Signer().PublicKey.Bytes()
	must(t, err)
	foreign, err := keys.New("the secret of another server")
	must(t, err)
	shop := c.fork()
	shop.realm = "shop"
	bob := c.gate.client("bob")

	for token, cause := range map[string]string{
		"":                                  "missing",
		"a.b.c":                             "malformed",
		strings.Repeat("a", maxTokenSize+1): "malformed",
		b64([]byte(`{"alg":"none","typ":"`+tokenType+`"}`)) + "." + parts[1] + ".": "malformed",
		resign(jose.HS256, public, tokenType):                                      "malformed",
		resign(jose.ES256, c.shared.Ring.Signer(), "JWT"):                          "malformed",
		resign(jose.ES256, foreign.Signer(), tokenType):                            "did not sign",
		parts[0] + "." + parts[1] + ".":                                            "did not sign",
		parts[0] + "." + strings.Split(bob.token(), ".")[1] + "." + parts[2]:       "did not sign",
		bob.token():                    "another user or realm",
		c.gate.client("Alice").token(): "another user or realm",
		shop.token():                   "another user or realm",
	} {
		c.post("verify", fields{"step_token": token, "code": c.codeOf(encodeSecret([]byte(rfcSecret)), 0)}).denied("invalid_step_token").says(cause)
	}
	same(t, "failures", c.account("alice").Streak, 0)
	c.post("verify", fields{"step_token": resign(jose.ES256, c.shared.Ring.Signer(), tokenType), "code": c.fresh()}).ok()
}

func TestStepTokenExpires(t *testing.T) {
	c := start(t)
	token, offer := c.token(), c.post("enroll", nil).ok()
	c.wait(-2 * time.Minute)
	c.post("enroll", fields{"step_token": token}).denied("invalid_step_token")
	c.wait(7*time.Minute - time.Millisecond)
	c.post("enroll", fields{"step_token": token}).ok()
	c.wait(time.Millisecond)
	c.post("enroll", fields{"step_token": token}).denied("invalid_step_token").says("expired")
	c.wait(10 * time.Minute)
	c.confirm(offer).denied("invalid_step_token").says("expired")
}

func TestStepTokenIsForItsStepAlone(t *testing.T) {
	c := start(t)
	pending := c.post("enroll", nil).ok().StepToken
	c.importTOTP("alice")
	c.post("verify", fields{"step_token": pending, "code": c.fresh()}).denied("invalid_step_token")
	for _, token := range []string{pending, c.token()} {
		c.jar["__Host-authguard_session"] = token
		c.header.Set("Authorization", "Bearer "+token)
		c.get("").denied("mfa_required").says("cookie is malformed")
	}
	c.verify(c.fresh()).ok()
	c.post("logout", fields{"step_token": c.jar["__Host-authguard_session"]}).denied("invalid_step_token")
}

func TestAnOlderSecretStillServes(t *testing.T) {
	c := start(t)
	offer := c.post("enroll", nil).ok()
	ring, err := keys.New("the secret that replaces it", "a secret for the tests")
	must(t, err)
	c.gate.Ring = ring
	c.confirm(offer).is(http.StatusServiceUnavailable, "unavailable")
	ring.SealWith(ring.Current())
	c.confirm(offer).ok()
	same(t, "sealed by the older one", c.account("alice").SealedByOther(ring.Current()), false)
}

func FuzzStepToken(f *testing.F) {
	c := start(f)
	own := c.token()
	f.Add(own)
	f.Add(c.gate.client("bob").token())
	f.Add(b64([]byte(`{"alg":"ES256","typ":{},"kid":1,"crit":["b64"],"jwk":{}}`)) + ".e30.")
	v := &visit{caller: caller{Gate: c.gate.Gate, Visitor: Visitor{Realm: "default", User: "alice"}, now: c.now.Load()}}
	f.Fuzz(func(t *testing.T, text string) {
		token, cause := v.parseToken(text)
		same(t, "refused with a cause", token == nil, cause != "")
		if token == nil {
			return
		}
		parsed, err := jwt.ParseSigned(text, []jose.SignatureAlgorithm{jose.ES256})
		must(t, err)
		var claims jwt.Claims
		must(t, parsed.Claims(&c.shared.Ring.Signer().PublicKey, &claims))
		must(t, claims.Validate(jwt.Expected{Subject: "alice", AnyAudience: jwt.Audience{"default"}, Time: time.UnixMilli(v.now)}))
	})
}
