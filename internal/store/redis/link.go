package redis

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/redis/rueidis"
)

// link is one client and what it has cached. An outage replaces it, so
// nothing from before is trusted, and names and roles are looked up anew.
type link struct {
	rueidis.Client
	names names
	cache *cache
	// life is how long a value is cached; zero if the server cannot say when it changes.
	life time.Duration
	// toFullServer marks a link that serves one command of an operator.
	toFullServer bool
}

func (l *link) release() {
	if l.toFullServer {
		l.Close()
	}
}

func (s *Store) dial(o rueidis.ClientOption) (*link, error) {
	l := &link{cache: newCache(), names: names{prefix: s.prefix}, life: time.Minute}
	meta := l.names.meta()
	o.InitAddress = slices.Clone(o.InitAddress)
	o.NewCacheStoreFn = func(rueidis.CacheStoreOption) rueidis.CacheStore { return passThrough{} }
	o.OnInvalidations = func(keys []rueidis.RedisMessage) {
		if keys == nil { // a FLUSHALL, or a connection has closed
			l.cache.flush()
		}
		for _, message := range keys {
			key, _ := message.ToString() // a key is always text
			l.cache.drop(key)
			if key == meta {
				s.checkSoon()
			}
		}
	}
	var err error
	if l.Client, err = rueidis.NewClient(o); err != nil {
		return nil, err
	}
	l.names.cluster = l.Mode() == rueidis.ClientModeCluster
	if l.names.cluster {
		l.life = 2 * time.Second // a node says nothing of a key that appears after its slot has moved away
	}
	if o.DisableCache {
		l.life = 0
	}
	return l, nil
}

// tracked runs a read, and has the server tell of the key's next change.
func (l *link) tracked(ctx context.Context, read rueidis.Completed) rueidis.RedisResult {
	return l.DoCache(ctx, rueidis.Cacheable(read).ToStaticTTL(), time.Minute)
}

// primaries gives a client for each server that holds keys.
func (l *link) primaries(ctx context.Context) ([]rueidis.Client, error) {
	if !l.names.cluster {
		return []rueidis.Client{l.Client}, nil
	}
	ranges, err := l.Do(ctx, l.B().ClusterSlots().Build()).ToArray()
	if err != nil {
		return nil, err
	}
	byID := map[string]rueidis.Client{}
	for _, r := range ranges { // first slot, last slot, [host, port, ID], replicas...
		if parts, _ := r.ToArray(); len(parts) > 2 {
			if primary, _ := parts[2].ToArray(); len(primary) > 2 {
				id, _ := primary[2].ToString()
				byID[id] = nil
			}
		}
	}
	for _, node := range l.Nodes() {
		id, err := node.Do(ctx, node.B().ClusterMyid().Build()).ToString()
		if _, primary := byID[id]; err == nil && primary { // a replica may be away
			byID[id] = node
		}
	}
	found := slices.Collect(maps.Values(byID))
	if len(found) == 0 || slices.Contains(found, nil) {
		return nil, errors.New("a primary of the Cluster cannot be reached")
	}
	return found, nil
}

// scan visits the keys that match a glob after the prefix, in batches, each key once.
func (l *link) scan(ctx context.Context, glob string, visit func(ctx context.Context, keys []string) error) error {
	start, cancel := context.WithTimeout(ctx, batchTimeout)
	defer cancel()
	nodes, err := l.primaries(start)
	if err != nil {
		return err
	}
	seen := map[string]bool{}
	step := func(node rueidis.Client, cursor uint64) (uint64, error) {
		ctx, cancel := context.WithTimeout(ctx, batchTimeout)
		defer cancel()
		page, err := node.Do(ctx, node.B().Scan().Cursor(cursor).Match(l.names.pattern(glob)).Count(batch).Build()).AsScanEntry()
		if err != nil {
			return 0, err
		}
		keys := slices.DeleteFunc(page.Elements, func(key string) bool {
			again := seen[key]
			seen[key] = true
			return again
		})
		return page.Cursor, visit(ctx, keys)
	}
	for _, node := range nodes {
		for cursor, more := uint64(0), true; more; more = cursor != 0 {
			if cursor, err = step(node, cursor); err != nil {
				return err
			}
		}
	}
	return nil
}

// markedRealms finds the realms that have a marker.
func (l *link) markedRealms(ctx context.Context) (realms []string, err error) {
	err = l.scan(ctx, "{*}:marker", func(_ context.Context, keys []string) error {
		for _, key := range keys {
			if realm, rest, ok := l.names.split(key, "marker"); ok && rest == "" {
				realms = append(realms, realm)
			}
		}
		return nil
	})
	return realms, err
}

// each runs one command for each item, in one round trip a server.
func each[T any](ctx context.Context, l *link, items []T, command func(T) rueidis.Completed) ([]rueidis.RedisResult, error) {
	if len(items) == 0 {
		return nil, nil
	}
	commands := make([]rueidis.Completed, len(items))
	for i, item := range items {
		commands[i] = command(item)
	}
	results := l.DoMulti(ctx, commands...)
	for _, result := range results {
		if err := result.Error(); err != nil && !rueidis.IsRedisNil(err) {
			return nil, err
		}
	}
	return results, nil
}

func (l *link) get(key string) rueidis.Completed { return l.B().Get().Key(key).Build() }
