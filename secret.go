package authguard

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/rotation"
)

func (a *App) expandSecrets() error {
	if len(a.Secret) == 0 {
		if a.Store.Type == redisStore {
			return errors.New("store redis needs the same secret on every instance; add: secret {env.AUTHGUARD_SECRET}")
		}
		return nil
	}
	for _, text := range a.Secret {
		secret, err := expandGlobal(text)
		if err != nil {
			return fmt.Errorf("secret: %w", err)
		}
		a.secrets = append(a.secrets, keys.Clean(secret))
	}
	_, err := keys.New(a.secrets...)
	return err
}

// keyFile gives the generated secret of a bolt file, or "". It makes one only
// for a new store: a new key could read nothing of an old one.
func (a *App) keyFile() (string, error) {
	if a.Store.Type != boltStore {
		return "", nil
	}
	path := strings.TrimSuffix(a.Store.Path, ".db") + ".key"
	secret, err := keys.ReadFile(path)
	if err != nil {
		return "", err
	}
	_, err = os.Stat(a.Store.Path)
	switch {
	case secret != "" || len(a.secrets) > 0:
	case errors.Is(err, fs.ErrNotExist):
		return keys.CreateFile(path)
	case err != nil:
		return "", fmt.Errorf("opening the store: %w", err)
	default:
		return "", fmt.Errorf("the store %s has no key file and no secret is configured; put back %s, or the `secret` line that it was used with", a.Store.Path, path)
	}
	return secret, nil
}

func (a *App) secretsWith(generated string) []string {
	if generated == "" {
		return a.secrets
	}
	return append(slices.Clone(a.secrets), generated)
}

// ringFor keeps the generated secret beside configured ones only while the store needs it.
func (a *App) ringFor(generated string) (*keys.Ring, error) {
	if len(a.secrets) > 0 && generated != "" {
		ring, err := keys.New(a.secrets...)
		if err != nil {
			return nil, err
		}
		if needed, err := a.store.Secrets(a.ctx); err != nil || rotation.Verify(ring)(needed) == nil {
			return ring, err
		}
	}
	return keys.New(a.secretsWith(generated)...)
}
