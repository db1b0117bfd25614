// Package memo remembers what has been worked out, in bounded memory.
package memo

import "sync"

// Most is how many values a Map keeps, however many keys clients can bring.
const Most = 4096

// Map is safe for parallel use.
type Map[K comparable, V any] struct {
	build func(K) (K, V)

	mu    sync.RWMutex
	built map[K]V
}

// New takes a build that gives a key's value, and a copy of the key that holds on to no request.
func New[K comparable, V any](build func(K) (K, V)) *Map[K, V] {
	return &Map[K, V]{build: build, built: map[K]V{}}
}

// Get gives a key's value, which it builds if need be.
func (m *Map[K, V]) Get(key K) V {
	m.mu.RLock()
	value, ok := m.built[key]
	m.mu.RUnlock()
	if ok {
		return value
	}
	key, value = m.build(key)
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.built) >= Most {
		clear(m.built)
	}
	m.built[key] = value
	return value
}
