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

func (a *App) keyPath() string { return strings.TrimSuffix(a.Store.Path, ".db") + ".key" }

// readKey gives the generated secret of a bolt file, or "".
func (a *App) readKey() (string, error) {
	if a.Store.Type != boltStore {
		return "", nil
	}
	return keys.ReadFile(a.keyPath())
}

// generateKey makes a secret only for a new store: a new key could read nothing of an old one.
func (a *App) generateKey() (string, error) {
	if a.Store.Type == memoryStore {
		return keys.Generate(), nil
	}
	if len(a.secrets) > 0 {
		return "", nil
	}
	switch _, err := os.Stat(a.Store.Path); {
	case errors.Is(err, fs.ErrNotExist):
		return keys.CreateFile(a.keyPath())
	case err != nil:
		return "", fmt.Errorf("opening the store: %w", err)
	}
	return "", a.errNoKey()
}

func (a *App) errNoKey() error {
	return fmt.Errorf("the store %s has no key file and no secret is configured; put back %s, or the `secret` line that it was used with", a.Store.Path, a.keyPath())
}

// rescueKey puts back a key file that was removed while in use, since the last copy ends with the store.
func (a *App) rescueKey() error {
	if a.Store.Type != boltStore || len(a.secrets) > 0 || !a.ready.Load() {
		return nil
	}
	if key, err := a.readKey(); key != "" || err != nil {
		return err
	}
	a.logger.Warn("writing the key file " + a.keyPath() + " anew, since it was removed while in use")
	return keys.Publish(a.keyPath(), func(temp string) error { return os.WriteFile(temp, []byte(a.key+"\n"), 0o600) })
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
