package state

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/rotation"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
)

func (s *State) keyPath() string { return strings.TrimSuffix(s.config.Store.Path, ".db") + ".key" }

// readKey gives the generated secret of a bolt file, or "".
func (s *State) readKey() (string, error) {
	if s.config.Store.Type != Bolt {
		return "", nil
	}
	return keys.ReadFile(s.keyPath())
}

// generateKey makes a secret only for a new store: a new key could read nothing of an old one.
func (s *State) generateKey() (string, error) {
	if s.config.Store.Type == Memory {
		return keys.Generate(), nil
	}
	if len(s.config.Secrets) > 0 {
		return "", nil
	}
	switch _, err := os.Stat(s.config.Store.Path); {
	case errors.Is(err, fs.ErrNotExist) && s.config.RequireStore:
		return "", fmt.Errorf("opening the store %s: %w", s.config.Store.Path, store.ErrMissing)
	case errors.Is(err, fs.ErrNotExist):
		return keys.CreateFile(s.keyPath())
	case err != nil:
		return "", fmt.Errorf("opening the store: %w", err)
	}
	return "", s.errNoKey()
}

func (s *State) errNoKey() error {
	return fmt.Errorf("the store %s has no key file and no secret is configured; put back %s, or the `secret` line that it was used with", s.config.Store.Path, s.keyPath())
}

// rescueKey puts back a key file that was removed while in use, since the last copy ends with the store.
func (s *State) rescueKey() error {
	if s.config.Store.Type != Bolt || len(s.config.Secrets) > 0 {
		return nil
	}
	if key, err := s.readKey(); key != "" || err != nil {
		return err
	}
	s.logger.Warn("writing the key file " + s.keyPath() + " anew, since it was removed while in use")
	return keys.Publish(s.keyPath(), func(temp string) error { return os.WriteFile(temp, []byte(s.key+"\n"), 0o600) })
}

func (s *State) secretsWith(generated string) []string {
	if generated == "" {
		return s.config.Secrets
	}
	return append(slices.Clone(s.config.Secrets), generated)
}

// ringFor keeps the generated secret beside configured ones only while the store needs it.
func (s *State) ringFor(ctx context.Context, generated string) (*keys.Ring, error) {
	if len(s.config.Secrets) > 0 && generated != "" {
		ring, err := keys.New(s.config.Secrets...)
		if err != nil {
			return nil, err
		}
		if needed, err := s.Store.Secrets(ctx); err != nil || rotation.Verify(ring)(needed) == nil {
			return ring, err
		}
	}
	return keys.New(s.secretsWith(generated)...)
}
