package local

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/caddyauthguard/caddy-authguard/internal/keys"
)

// rewriteRemoved writes a removed file anew from memory, or the next start would find no one enrolled.
func (s *Store) rewriteRemoved() error {
	s.writing.Lock()
	defer s.writing.Unlock()
	err := keys.Publish(s.file.path, func(temp string) error {
		if err := create(temp); err != nil {
			return err
		}
		f := &file{path: temp}
		if err := f.open(&Store{table: s.table}); err != nil {
			return err
		}
		f.journal.behind = true
		return errors.Join(f.putSecrets(s.secrets), f.putLosses(s.Losses()),
			f.putAccounts(slices.Collect(maps.Values(s.accounts))), f.drain(s.table), f.close())
	})
	if err != nil {
		return fmt.Errorf("%s %w, and writing it anew failed: %w", s.file.path, errRemoved, err)
	}
	if s.opts.Warn != nil {
		s.opts.Warn("wrote the store " + s.file.path + " anew, since it was removed while in use; to start with no accounts, remove it while Caddy is stopped")
	}
	return nil
}
