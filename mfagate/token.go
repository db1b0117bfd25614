package mfagate

import (
	"crypto/rand"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
)

const (
	tokenType    = "authguard-step+jwt"
	maxTokenSize = 4096
	stepLife     = 5 * time.Minute
	enrolLife    = 15 * time.Minute
)

// stepToken ties a POST to the page or challenge that asked for it. It holds
// all that is pending, so a flood of tokens or enrolments stores nothing.
type stepToken struct {
	ID      string `json:"jti"`
	User    string `json:"sub"`
	Realm   string `json:"aud"`
	Issued  int64  `json:"iat"`
	Expires int64  `json:"exp"`
	Gate    string `json:"gate"`

	// Answered is the account's count of passkey challenges when this one was issued.
	Answered uint64 `json:"answered,omitempty"`
	// Mailed means that a code was sent for this ID.
	Mailed  bool        `json:"mailed,omitempty"`
	Pending *enrolment  `json:"enroll,omitempty"`
	Address *newAddress `json:"address,omitempty"`
	// Back is where the browser goes in the end, if not to the guarded URL.
	Back string `json:"back,omitempty"`

	text string
}

// enrolment is a factor that has been offered and not yet confirmed.
type enrolment struct {
	Factor   string `json:"factor"`
	Revision uint64 `json:"revision"`
	// Proved means that a factor of the account passed; Invited, that an invitation did.
	Proved  bool           `json:"proved,omitempty"`
	Invited bool           `json:"invited,omitempty"`
	Token   *account.Token `json:"token,omitempty"`
}

func (v *visit) newToken() *stepToken {
	return &stepToken{ID: rand.Text(), User: v.exactName(), Realm: v.Realm, Gate: v.ID, Answered: v.account.Spent.Answered, Back: v.back}
}

func (v *visit) sign(t *stepToken, life time.Duration) error {
	t.Issued = v.now / 1000
	t.Expires = t.Issued + int64(life.Seconds())
	options := new(jose.SignerOptions).WithType(tokenType).WithHeader("kid", v.Ring.Current())
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: v.Ring.Signer()}, options)
	if err != nil {
		return err
	}
	t.text, err = jwt.Signed(signer).Claims(t).Serialize()
	if err != nil {
		return err
	}
	return v.keepPending(life)
}

// readToken checks the posted step token, and hands the visit to the gate that issued it.
func (v *visit) readToken() error {
	t, cause := v.parseToken(v.form.StepToken)
	if t == nil {
		return errStepToken(cause)
	}
	v.back = t.Back
	if t.Gate != v.ID {
		// A gate further in, such as one for step-up, asks on a URL that this gate sees first.
		if peer, site := v.Site.Peer(t.Gate); peer != nil {
			v.Gate, v.Site, v.settings = peer, site, peer.Settings(v.id.Realm, v.id.Name)
		}
	}
	switch {
	case v.now >= t.Expires*1000 || t.Issued*1000 > v.now+clockSlack:
		return errStepToken("it has expired")
	case t.Pending != nil && v.action != "confirm":
		return errStepToken("it is for confirming an enrolment")
	case t.Address != nil && v.action != "notices":
		return errStepToken("it is for confirming an address")
	}
	v.token = t
	return nil
}

// parseToken gives a token that this server made for this user, however old.
func (v *visit) parseToken(text string) (t *stepToken, cause string) {
	if text == "" {
		return nil, "it is missing"
	}
	if len(text) > maxTokenSize {
		return nil, "it is malformed"
	}
	parsed, err := jwt.ParseSigned(text, []jose.SignatureAlgorithm{jose.ES256})
	if err != nil || parsed.Headers[0].ExtraHeaders[jose.HeaderType] != tokenType {
		return nil, "it is malformed"
	}
	t = &stepToken{text: text}
	if key := v.Ring.Verifier(parsed.Headers[0].KeyID); key == nil || parsed.Claims(key, t) != nil {
		return nil, "this server did not sign it"
	}
	if t.User != v.exactName() || t.Realm != v.Realm {
		return nil, "it is for another user or realm"
	}
	return t, ""
}
