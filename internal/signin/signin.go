// Package signin keeps track of browsers that have given a password at a login page.
//
// A sign-in is stored with its account, and has a random key that seals the browser's
// cookies. The browser holds a ticket that names it. Once it has ended, nothing opens those cookies.
package signin

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/domain"
	"github.com/caddyauthguard/caddy-authguard/internal/memo"
	"github.com/caddyauthguard/caddy-authguard/internal/state"
)

// CookiePrefix starts the name of every ticket's cookie, after __Host- or __Secure-.
const CookiePrefix = "authguard_signin_"

// Keeper is safe for parallel use.
type Keeper struct {
	state   *state.State
	ciphers *memo.Map[sealedKey, openedKey]
	cookies *memo.Map[cookiePlace, Cookie]
}

type sealedKey struct {
	id  account.ID
	key string
}

type openedKey struct {
	cipher.AEAD
	err error
}

// NewKeeper takes a state that need not have started yet.
func NewKeeper(s *state.State) *Keeper {
	return &Keeper{s, memo.New(func(k sealedKey) (sealedKey, openedKey) {
		key, err := account.OpenKey(s.Ring, k.id, k.key)
		if err != nil {
			return k, openedKey{err: err}
		}
		block, err := aes.NewCipher(key)
		if err != nil {
			return k, openedKey{err: err}
		}
		aead, err := cipher.NewGCMWithRandomNonce(block)
		return k, openedKey{aead, err}
	}), memo.New(func(p cookiePlace) (cookiePlace, Cookie) {
		p.realm = strings.Clone(p.realm)
		return p, NewCookie(p.realm, p.app, p.domain, p.secure)
	})}
}

// Found is a sign-in with its account. Both are shared: do not change them. The zero Found is none.
type Found struct {
	*account.SignIn
	Account *account.Account
}

// Open stores a new sign-in that lasts for life, and gives its ticket. vet, which may be nil, can refuse it in the same write.
func (k *Keeper) Open(ctx context.Context, id account.ID, s account.SignIn, life time.Duration, vet func(*account.Account) error) (f Found, ticket string, err error) {
	token, key := rand.Text(), make([]byte, 32)
	_, _ = rand.Read(key) // never fails
	digest, now := account.HashToken(token), k.Now()
	s.Hash, s.Started, s.Seen, s.Until = string(digest[:]), now, now, now+life.Milliseconds()
	err = account.UpdateOne(ctx, k.state.Store, id, func(a *account.Account) (err error) {
		if vet != nil {
			if err := vet(a); err != nil {
				return err
			}
		}
		s.Key, err = account.SealKey(k.state.Ring, id, key)
		a.AddSignIn(s, now)
		f = Found{&s, a}
		return err
	})
	return f, token + "." + url.QueryEscape(id.Name), err
}

// Now is the time by which sign-ins are judged. No step of the clock revives one.
func (k *Keeper) Now() int64 { return k.state.Toucher.Steady(k.state.Store.Now()) }

// Find gives the sign-in that a ticket names, if it is this app's and has not ended. An error is the store's.
func (k *Keeper) Find(ctx context.Context, realm, app, ticket string) (Found, error) {
	token, escaped, _ := strings.Cut(ticket, ".")
	name, _ := url.QueryUnescape(escaped) // a damaged ticket names no one
	if name == "" || len(name) > account.MaxName {
		return Found{}, nil
	}
	a, err := k.state.Store.Account(ctx, account.ID{Realm: realm, Name: name})
	if err != nil || a == nil {
		return Found{}, err
	}
	digest := account.HashToken(token)
	for i := range a.SignIns {
		if s := &a.SignIns[i]; s.Hash == string(digest[:]) && s.App == app && a.SignIn(s.Hash, k.Now()) != nil {
			return Found{s, a}, nil
		}
	}
	return Found{}, nil
}

// Use reports whether a sign-in is young and busy enough, and then notes that it was used.
func (k *Keeper) Use(f Found, session, idle time.Duration) bool {
	now := k.Now()
	if now-f.Started >= session.Milliseconds() || max(now-f.Seen, f.Pause) >= idle.Milliseconds() {
		return false
	}
	if now-f.Seen >= min(idle/20, 30*time.Second).Milliseconds() {
		k.state.Toucher.Touch(f.Account.ID, f.Hash, now)
	}
	return true
}

// Extend makes a sign-in last until an instant, if it would end sooner.
func (k *Keeper) Extend(ctx context.Context, f Found, until int64) error {
	if f.Until >= until {
		return nil
	}
	return account.UpdateOne(ctx, k.state.Store, f.Account.ID, func(a *account.Account) error {
		return a.ExtendSignIn(f.Hash, until, k.Now())
	})
}

// End removes a sign-in with its sessions, even if the client has gone.
func (k *Keeper) End(ctx context.Context, f Found) error {
	return account.UpdateOne(context.WithoutCancel(ctx), k.state.Store, f.Account.ID, func(a *account.Account) error {
		if !a.EndSignIn(f.Hash) {
			return account.ErrUnchanged
		}
		return nil
	})
}

// Cipher gives what seals a sign-in's cookies. It makes its own nonces.
func (k *Keeper) Cipher(f Found) (cipher.AEAD, error) {
	opened := k.ciphers.Get(sealedKey{f.Account.ID, f.Key})
	return opened.AEAD, opened.err
}

// Cookie says where a ticket is kept.
type Cookie struct {
	Name, Domain string
	Secure       bool
}

// NewCookie differs by realm and app, so that two on one host do not sign each other out. The domain may be empty.
func NewCookie(realm, app, domain string, secure bool) Cookie {
	tag := sha256.Sum256([]byte(realm + " " + app))
	name := CookiePrefix + hex.EncodeToString(tag[:4])
	switch {
	case secure && domain != "":
		name = "__Secure-" + name
	case secure:
		name = "__Host-" + name
	}
	return Cookie{name, domain, secure}
}

type cookiePlace struct {
	realm, app, domain string
	secure             bool
}

// Cookie is NewCookie for a request. It has no domain on a host outside that domain, where a browser would drop it.
func (k *Keeper) Cookie(realm, app, cookieDomain, host string, secure bool) Cookie {
	if cookieDomain != "" {
		if _, useless := domain.Doubt(cookieDomain, host); useless {
			cookieDomain = ""
		}
	}
	return k.cookies.Get(cookiePlace{realm, app, cookieDomain, secure})
}

// Set gives the browser a ticket, or deletes it if that is empty. Unless life is over a day, it ends with the browser.
func (c Cookie) Set(h http.Header, ticket string, life time.Duration) {
	cookie := http.Cookie{Name: c.Name, Value: ticket, Path: "/", Domain: c.Domain, Secure: c.Secure, HttpOnly: true, SameSite: http.SameSiteLaxMode}
	if ticket == "" {
		cookie.MaxAge = -1
	} else if life > 24*time.Hour {
		cookie.MaxAge = int(life.Seconds())
	}
	h.Add("Set-Cookie", cookie.String())
}
