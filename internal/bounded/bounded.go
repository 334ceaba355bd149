// Package bounded keeps the maps that serve as caches from growing without end.
package bounded

// Put sets a key of a map, and first removes others at random until it has fewer than limit. Unlike
// removing the least recently used, that keeps a share of the hits when keys come round in a cycle.
func Put[K comparable, V any](cache map[K]V, key K, value V, limit int) {
	for other := range cache {
		if len(cache) < limit {
			break
		}
		delete(cache, other)
	}
	cache[key] = value
}
