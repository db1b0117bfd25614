package witness

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/store"
)

const (
	folder = "authguard/witness"
	// anyHost begins the name of a site that has none, such as :80.
	anyHost = "* "
)

func newKey() string { return folder + "/" + rand.Text() + ".json" }

// Storage is the part of Caddy's storage that a witness uses. A key that is not there gives fs.ErrNotExist.
type Storage interface {
	Store(ctx context.Context, key string, value []byte) error
	Load(ctx context.Context, key string) ([]byte, error)
	List(ctx context.Context, path string, recursive bool) ([]string, error)
}

// record is what one Caddy has seen of its store.
type record struct {
	// Sites and File tell this Caddy's record from those of others that use the same storage.
	Sites []string `json:"sites,omitempty"`
	File  string   `json:"file,omitempty"`
	// Gated is the realms and patterns that had a gate in the last configuration.
	Gated  []string            `json:"gated,omitempty"`
	Realms map[string]sighting `json:"realms,omitempty"`

	key string
	// borrowed marks a record from the shared storage, which a twin with a store of its own may have written.
	borrowed bool
}

// sighting is what the store held of a realm, and when.
type sighting struct {
	store.Census
	At int64 `json:"at"`
}

// borrow takes over a record from the shared storage. One that shares neither a host name nor a realm is most likely
// a neighbour's, which keeps its key and its counts. Its gates still show a realm that was renamed within one store.
func (r *record) borrow(sites, gated []string) {
	r.borrowed = true
	isNamed := func(site string) bool { return !strings.HasPrefix(site, anyHost) }
	if !slices.ContainsFunc(common(r.Sites, sites), isNamed) && len(common(r.Gated, gated)) == 0 {
		r.key, r.Realms = newKey(), nil
	}
}

func common(a, b []string) []string {
	return slices.DeleteFunc(slices.Clone(a), func(s string) bool { return !slices.Contains(b, s) })
}

// find gives the record of the same bolt file, or else the one with the most sites in common, or nil.
// The gated realms settle a tie. It goes on past a record that it cannot read.
func find(ctx context.Context, storage Storage, file string, sites, gated []string) (best *record, err error) {
	keys, err := storage.List(ctx, folder, false)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	most, mostRealms := 0, 0
	for _, key := range keys {
		if !strings.HasSuffix(key, ".json") {
			continue
		}
		r := &record{key: key}
		text, failed := storage.Load(ctx, key)
		if failed == nil {
			failed = json.Unmarshal(text, r)
		}
		if failed != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w", key, failed))
			continue
		}
		likeness, realms := len(common(r.Sites, sites)), len(common(r.Gated, gated))
		if file != "" && r.File == file {
			likeness += len(sites) + 1
		}
		switch {
		case likeness > most, likeness == most && most > 0 && realms > mostRealms:
			best, most, mostRealms = r, likeness, realms
		case likeness == most && most > 0 && mostRealms == 0: // either may be ours, so a realm of either may have been renamed
			best.Gated = append(best.Gated, r.Gated...)
		}
	}
	return best, err
}

// covered reports whether any of the names and patterns stands for a realm.
func covered(names []string, realm string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return store.Covers(name, realm) })
}
