package main

import (
	"context"
	"log"
	"net/netip"
	"sync"
	"time"

	"github.com/go-chi/httprate"
	"github.com/sethvargo/go-limiter/memorystore"
	"golang.org/x/time/rate"

	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const (
	most    = 5
	window  = 24 * time.Hour
	maxKeys = 1_100_000 // a little over the default, so that a million keys fit
)

// decide gets a key as text, reads the clock, and counts the attempt if it admits it.
type decide func(key string) bool

type contender struct {
	name  string
	start func() decide
}

func contenders() []contender {
	return []contender{
		{"authguard", authguard},
		{"authguard-names", authguardNames},
		{"go-limiter", goLimiter},
		{"httprate", httpRate},
		{"x-time-rate", xTimeRate},
	}
}

func policy(key string) *limiter.Policy {
	rule := limiter.Rule{By: limiter.KindOf(key), Key: key, Max: most, Window: window}
	return limiter.NewPolicy(limiter.Policy{Realm: "default", Action: "api", Rules: []limiter.Rule{rule}, IPv6Prefix: 64})
}

func authguard() decide {
	table, p := limiter.NewTable(maxKeys, false), policy("ip")
	return func(key string) bool {
		addr, err := netip.ParseAddr(key)
		a := limiter.Attempt{Policy: p, Addr: addr, Mode: limiter.Spend}
		return err == nil && table.Reserve(&a, limiter.Standing{}, time.Now().UnixMilli()).Reason == limiter.Admitted
	}
}

// authguardNames takes the same text as a user name, which it must fold and digest.
func authguardNames() decide {
	table, p := limiter.NewTable(maxKeys, false), policy("user")
	return func(key string) bool {
		a := limiter.Attempt{Policy: p, Name: limiter.NameOf(p.Realm, key), Mode: limiter.Spend}
		return table.Reserve(&a, limiter.Standing{}, time.Now().UnixMilli()).Reason == limiter.Admitted
	}
}

func goLimiter() decide {
	ctx := context.Background()
	store, err := memorystore.New(&memorystore.Config{Tokens: most, Interval: window, DisablePurge: true})
	if err != nil {
		log.Fatal(err)
	}
	return func(key string) bool {
		_, _, _, ok, err := store.Take(ctx, key)
		return ok && err == nil
	}
}

// httpRate takes the steps of RateLimiter.OnLimit, less its response headers and its second clock read.
func httpRate() decide {
	var mu sync.Mutex
	counter := httprate.NewLocalLimitCounter(window)
	return func(key string) bool {
		now := time.Now().UTC()
		current := now.Truncate(window)
		mu.Lock()
		defer mu.Unlock()
		count, previous, err := counter.Get(key, current, current.Add(-window))
		estimate := float64(previous)*float64(window-now.Sub(current))/float64(window) + float64(count)
		return err == nil && int(estimate+0.5) < most && counter.Increment(key, current) == nil
	}
}

func xTimeRate() decide {
	var mu sync.Mutex
	limiters := map[string]*rate.Limiter{}
	return func(key string) bool {
		mu.Lock()
		l := limiters[key]
		if l == nil {
			l = rate.NewLimiter(rate.Every(window/most), most)
			limiters[key] = l
		}
		mu.Unlock()
		return l.Allow()
	}
}
