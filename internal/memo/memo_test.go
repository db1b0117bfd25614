package memo

import "testing"

func TestBuildsOnceAndStaysBounded(t *testing.T) {
	builds := 0
	m := New(func(key int) (int, int) {
		builds++
		return key, 2 * key
	})
	for key := range 3 * Most {
		if first, second := m.Get(key), m.Get(key); first != 2*key || second != first {
			t.Fatalf("key %d gives %d and %d", key, first, second)
		}
	}
	if builds != 3*Most || len(m.built) > Most {
		t.Errorf("%d builds for %d keys, and %d kept", builds, 3*Most, len(m.built))
	}
}
