package authguard

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddyauthguard/caddy-authguard/internal/caddyhost"
	"github.com/caddyauthguard/caddy-authguard/internal/check"
	"github.com/caddyauthguard/caddy-authguard/internal/state"
	"github.com/caddyauthguard/caddy-authguard/internal/survey"
	"github.com/caddyauthguard/caddy-authguard/internal/trial"
	"github.com/caddyauthguard/caddy-authguard/internal/warn"
)

// survey warns of all that the configuration shows. It needs no store.
func (a *App) survey() {
	if len(a.realms.Gates()) > 0 && a.Store.Type == state.Memory {
		a.realms.Warnings.Once(warn.Warning{
			Problem: "store memory forgets every enrolment at a restart, and then a password alone can enrol anew", Fix: "remove the line `store memory`",
		}, "")
	}
	for _, g := range a.gates {
		g.WarnOfOverrides()
	}
	a.sites = survey.Run(a.ctx, describe, a.realms.Warnings)
}

func describe(handler caddyhttp.MiddlewareHandler) *survey.Guard {
	switch h := handler.(type) {
	case *Throttle:
		s := h.engine.Summary()
		return &survey.Guard{
			Kind: survey.Throttle, ID: fingerprint(h), Realms: s.Realms, Off: h.Mode == "off", Detail: inRealms(s.Counts, s.Realms),
			App: h.App, NoRealm: h.Realm+h.App == "" && s.Clears, Logins: s.Forms, Placed: h.engine.Placed,
		}
	case *Form:
		return &survey.Guard{Kind: survey.Form, ID: fingerprint(h), Realms: h.config().Realm.Names().List, CookieDomain: h.CookieDomain}
	case *Gate:
		e, detail := h.engine, "enroll "+cmp.Or(h.Enroll, "self")
		for _, o := range h.Override {
			if o.Enroll != "" {
				detail += ", " + o.Enroll + " for " + cmp.Or(o.User, "realm "+o.Realm)
			}
		}
		if h.App != "" {
			detail = "after the login of " + h.App + ", " + detail
		}
		if len(h.TrustedNetworks) > 0 {
			detail += ", but not from " + strings.Join(h.TrustedNetworks, " ")
		}
		return &survey.Guard{
			Kind: survey.Gate, ID: fingerprint(h), Realms: e.Names.List, Off: e.Off(), Detail: inRealms(detail, e.Names.List),
			App: h.App, User: e.User, CookieDomain: h.CookieDomain,
		}
	}
	return nil
}

func inRealms(detail string, realms []string) string {
	return "realm " + strings.Join(realms, " ") + ", " + detail
}

// surveyFile is `check --config`.
func surveyFile(name, adapter string) (*check.Report, error) {
	text, _, _, err := caddycmd.LoadConfig(name, adapter)
	if err != nil {
		return nil, err
	}
	if text == nil {
		return nil, errors.New("there is no Caddyfile here; name one with --config, or give the URL of a running site")
	}
	var ctx caddy.Context
	if ctx, err = survey.Provision(text); err != nil {
		return nil, err
	}
	a, err := appOf(ctx)
	if err != nil {
		return nil, err
	}
	if err := caddyhost.EachPlace(ctx, placeProfile); err != nil {
		return nil, err
	}
	a.survey()
	if !slices.ContainsFunc(a.sites, func(s check.Site) bool { return len(s.Throttled)+len(s.Gated) > 0 }) {
		a.realms.Warnings.Once(warn.Warning{Problem: "no request meets an auth_throttle or an mfa_gate", Fix: "add them to each site that takes a password"}, "")
	}
	return &check.Report{Sites: a.sites, Findings: append([]warn.Finding{}, a.realms.Warnings.Findings()...)}, nil
}

// activeTrials serves `check <url>`.
func activeTrials() (*trial.Book, []check.Site) {
	if a := activeApp(); a != nil && a.ready.Load() {
		return &a.realms.Trials, a.sites
	}
	return nil, nil
}
