package state

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/option"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis"
)

// The kinds of store.
const (
	Bolt   = "bolt"
	Memory = "memory"
	Redis  = "redis"
)

const (
	defaultMaxKeys = 1_000_000
	minMaxKeys     = 16
)

// Config is the global options.
type Config struct {
	Store        StoreOptions
	RequireStore bool
	Secrets      []string
	MaxKeys      int
	LogNames     string
	SMTP         *SMTP
	Notify       string
	// Folder is where files go unless an option says otherwise.
	Folder string
}

// SMTP is the mail server and the sender's address.
type SMTP struct{ URL, From string }

// StoreOptions that are equal mean one store.
type StoreOptions struct {
	Type, Path string
	Redis      RedisOptions
}

// RedisOptions say how to reach Redis.
type RedisOptions struct{ URL, Prefix, Username, Password, SentinelPassword, CAFile string }

// Check vets each option by itself.
func (c *Config) Check() error {
	o := c.Store
	switch {
	case c.MaxKeys != 0 && c.MaxKeys < minMaxKeys:
		return fmt.Errorf("max_keys must be at least %d", minMaxKeys)
	case o.Type == Redis && o.Redis.URL == "":
		return errors.New("store redis needs a URL")
	case o.Type != Redis && o.Redis != RedisOptions{}:
		return errors.New("only store redis takes a URL, a prefix, passwords or certificates")
	case c.RequireStore && o.Type == Memory:
		return errors.New("require_store cannot hold for store memory, which is new at every start")
	case o.Path != "" && cmp.Or(o.Type, Bolt) != Bolt:
		return errors.New("only store bolt takes a path")
	}
	return cmp.Or(option.Choice("store", o.Type, Bolt, Memory, Redis), option.Choice("log_names", c.LogNames, "plain", "hash"))
}

// Expand fills in the texts that may hold placeholders.
func (c *Config) Expand(expand func(string) (string, error)) (err error) {
	each := func(name string, texts ...*string) {
		for _, text := range texts {
			var failed error
			if *text, failed = expand(*text); failed != nil && err == nil {
				err = fmt.Errorf("%s: %w", name, failed)
			}
		}
	}
	r := &c.Store.Redis
	each("store", &c.Store.Path, &r.URL, &r.Prefix, &r.Username, &r.Password, &r.SentinelPassword, &r.CAFile)
	for i := range c.Secrets {
		each("secret", &c.Secrets[i])
	}
	each("notify", &c.Notify)
	if c.SMTP != nil {
		each("smtp", &c.SMTP.URL, &c.SMTP.From)
	}
	return err
}

// complete fills in the defaults, and vets what only expanded text can show.
func (c *Config) complete() (err error) {
	c.MaxKeys, c.Store.Type = cmp.Or(c.MaxKeys, defaultMaxKeys), cmp.Or(c.Store.Type, Bolt)
	switch c.Store.Type {
	case Bolt:
		c.Store.Path, err = filepath.Abs(cmp.Or(c.Store.Path, filepath.Join(c.Folder, "state.db")))
	case Redis:
		if err = c.redis().Validate(); err == nil && len(c.Secrets) == 0 {
			err = errors.New("store redis needs the same secret on every instance; add: secret {env.AUTHGUARD_SECRET}")
		}
	}
	if err != nil || len(c.Secrets) == 0 {
		return err
	}
	for i, secret := range c.Secrets {
		c.Secrets[i] = keys.Clean(secret)
	}
	_, err = keys.New(c.Secrets...)
	return err
}

func (c *Config) redis() redis.Config {
	o := c.Store.Redis
	return redis.Config{
		URL: o.URL, Prefix: o.Prefix, Username: o.Username, Password: o.Password,
		SentinelPassword: o.SentinelPassword, CAFile: o.CAFile, MarkerFile: filepath.Join(c.Folder, "redis.marker"),
	}
}
