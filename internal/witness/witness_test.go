package witness

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/internal/store/local"
)

// shelf is a Storage in memory. A nil one fails.
type shelf map[string][]byte

var errBroken = errors.New("broken")

func (s shelf) Store(_ context.Context, key string, value []byte) error {
	if s == nil {
		return errBroken
	}
	s[key] = value
	return nil
}

func (s shelf) Load(_ context.Context, key string) ([]byte, error) { return s[key], nil }

func (s shelf) List(context.Context, string, bool) ([]string, error) {
	switch {
	case s == nil:
		return nil, errBroken
	case len(s) == 0:
		return nil, fs.ErrNotExist
	}
	return slices.Sorted(maps.Keys(s)), nil
}

// caddy is one server. Its fields are what the next load uses.
type caddy struct {
	*testing.T
	store         store.Store
	local, shared shelf
	site          string
	witness       *Witness
	watch         *Watch
	now           int64
	warnings      []string
}

func newCaddy(t *testing.T, gated ...string) *caddy {
	c := &caddy{T: t, local: shelf{}, shared: shelf{}, site: "shop.example:443", now: 1000}
	c.newStore()
	c.restart(gated...)
	return c
}

func (c *caddy) must(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

func (c *caddy) newStore() {
	s, err := local.Open("", store.Options{MaxKeys: 16, Clock: func() int64 { return c.now }})
	c.must(err)
	c.Cleanup(func() { c.must(s.Close()) })
	c.store = s
}

func (c *caddy) load(succeeds bool, gated ...string) *Watch {
	c.now += 10
	var watch *Watch
	var sites []string
	if len(gated) > 0 {
		sites = []string{c.site}
	}
	watch = c.witness.Watch(c.Context(), Config{
		Store: c.store, Sites: sites, Gated: gated, Local: c.local, Shared: c.shared,
		IsActive: func() bool { return watch != nil && watch == c.watch },
		Warn:     func(message string) { c.warnings = append(c.warnings, message) },
	})
	if succeeds {
		c.watch = watch
	}
	c.must(watch.Step(c.Context()))
	return watch
}

func (c *caddy) reload(gated ...string) { c.load(true, gated...) }

// restart follows a kill.
func (c *caddy) restart(gated ...string) {
	c.witness = new(Witness)
	c.reload(gated...)
}

func (c *caddy) put(realm string, names ...string) {
	for _, name := range names {
		c.must(account.UpdateOne(c.Context(), c.store, account.ID{Realm: realm, Name: name}, func(*account.Account) error { return nil }))
	}
}

func (c *caddy) enrol(realm string, names ...string) {
	for _, name := range names {
		c.put(realm, name)
		c.watch.Created(account.ID{Realm: realm, Name: name})
	}
	c.must(c.watch.Step(c.Context()))
}

func (c *caddy) accept(realm string) {
	c.must(c.store.ChangeLosses(c.Context(), func(l *store.Losses) { l.Accept(realm, c.now) }))
}

func (c *caddy) wantShut(want ...string) {
	c.Helper()
	shut := slices.DeleteFunc([]string{"a.shops", "blog", "shop", "store", "typo"}, func(realm string) bool { return c.watch.Lost(realm) == nil })
	if !slices.Equal(shut, want) {
		c.Fatalf("shut: %v, want %v", shut, want)
	}
}

func TestAStoreThatLacksAccounts(t *testing.T) {
	for name, holds := range map[string][]string{"empty": nil, "an older copy": {"alice"}, "another, with more": {"x", "y", "z"}} {
		for how, load := range map[string]func(*caddy, ...string){"reload": (*caddy).reload, "restart": (*caddy).restart} {
			t.Run(name+" after a "+how, func(t *testing.T) {
				c := newCaddy(t, "shop", "blog")
				c.enrol("shop", "alice", "bob")
				whole := c.store
				c.newStore()
				c.put("shop", holds...)
				load(c, "shop", "blog")
				c.wantShut("shop")
				c.enrol("shop", "alice", "bob", "carol") // as by import
				load(c, "shop", "blog")
				c.wantShut("shop")

				c.store = whole
				load(c, "shop", "blog")
				c.wantShut()
			})
		}
	}
}

func TestAnAcceptedLossStaysAcceptedAndTheNextIsNoticed(t *testing.T) {
	c := newCaddy(t, "shop")
	c.enrol("shop", "alice", "bob")
	c.newStore()
	c.now -= 500
	c.restart("shop")
	c.accept("shop") // as at another instance, while this one is down
	c.restart("shop")
	c.wantShut()

	c.enrol("shop", "carol")
	c.newStore()
	c.restart("shop")
	c.wantShut("shop")
}

func TestTheSharedStorageStandsInForANewDataFolder(t *testing.T) {
	for name, tc := range map[string]struct {
		site        string
		holds, shut []string
	}{
		"the same site":                  {"shop.example:443", nil, []string{"shop"}},
		"another Caddy":                  {"wiki.example:443", nil, nil},
		"a twin with a store of its own": {"shop.example:443", []string{"carol"}, nil},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCaddy(t, "shop")
			c.enrol("shop", "alice", "bob")
			first := *c
			c.local, c.site = shelf{}, tc.site
			c.newStore()
			c.put("shop", tc.holds...)
			c.restart("shop")
			c.wantShut(tc.shut...)

			c.enrol("shop", "x", "y", "z")
			first.restart("shop")
			first.wantShut()
		})
	}
}

func TestTheGatesComeInALaterLoad(t *testing.T) {
	for name, folder := range map[string]func(*caddy){"kept": func(*caddy) {}, "new": func(c *caddy) { c.local = shelf{} }} {
		t.Run("the data folder is "+name, func(t *testing.T) {
			c := newCaddy(t, "shop")
			c.enrol("shop", "alice")
			folder(c)
			c.newStore()
			c.restart()
			c.reload("shop")
			c.wantShut("shop")
		})
	}
}

// Containers behind one proxy all serve :80, so that address does not tell them apart.
func TestSitesThatTakeAnyHost(t *testing.T) {
	first := newCaddy(t)
	first.site = "* at :80"
	first.restart("shop")
	first.enrol("shop", "alice")
	container := func(s store.Store, realm string) *caddy {
		c := *first
		if c.local, c.store = (shelf{}), s; s == nil {
			c.newStore()
		}
		c.restart(realm)
		return &c
	}

	other := container(nil, "blog")
	other.wantShut()
	other.enrol("blog", "bob")
	container(nil, "shop").wantShut("shop")
	container(nil, "blog").wantShut("blog")
	container(first.store, "store").wantShut("store")
}

func TestARealmThatLosesItsGate(t *testing.T) {
	for loads, shut := range map[string]string{
		"store blog":                    "store",
		"*.shops blog":                  "a.shops",
		"blog":                          "",
		"blog, blog store":              "",
		"shop store":                    "", // blog had no accounts
		"typo blog, store blog":         "store typo",
		"typo blog, shop store":         "typo",
		"store blog, shop blog, store":  "store",
		"store blog, store blog, store": "store",
	} {
		for how, load := range map[string]func(*caddy, ...string){"reload": (*caddy).reload, "restart": (*caddy).restart} {
			t.Run(how+" "+loads, func(t *testing.T) {
				c := newCaddy(t, "shop", "blog")
				c.enrol("shop", "alice")
				for gated := range strings.SplitSeq(loads, ",") {
					load(c, strings.Fields(gated)...)
				}
				c.wantShut(strings.Fields(shut)...)
			})
		}
	}
}

func TestAnUpgradeTripsNothing(t *testing.T) {
	c := newCaddy(t)
	c.put("shop", "alice")
	c.put("long-gone", "bob")
	c.restart("shop", "blog")
	c.wantShut()
}

func TestALoadThatFailsIsShutAndLeavesNoMark(t *testing.T) {
	c := newCaddy(t, "shop")
	c.enrol("shop", "alice")
	failed := c.load(false, "store")
	if failed.Lost("store") == nil {
		t.Error("the new realm is open while its configuration loads")
	}
	failed.Close()
	c.load(false).Close()
	c.wantShut()
	c.reload("typo")
	c.wantShut("typo")
}

func TestAStorageThatFailsOnlyWarns(t *testing.T) {
	c := newCaddy(t)
	c.shared, c.local[folder+"/junk.json"] = nil, []byte("?")
	c.restart("shop")
	c.enrol("shop", "alice", "bob")
	c.wantShut()
	if len(c.warnings) != 2 {
		t.Errorf("want one warning for reading and one for writing, got %q", c.warnings)
	}
	c.newStore()
	c.restart("shop")
	c.wantShut("shop")
}

func TestAskingAllocatesNothing(t *testing.T) {
	c := newCaddy(t, "shop")
	c.accept("blog")
	if n := testing.AllocsPerRun(10, func() { _ = c.watch.Lost("a-long-name-for-a-realm.of.some-customer.shops.example.com") }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}
