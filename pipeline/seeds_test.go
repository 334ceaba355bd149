package pipeline

import (
	"runtime/debug"
	"slices"
	"sync"
	"testing"
)

// seedTurns counts the calls of seeds by each test.
var seedTurns = struct {
	sync.Mutex
	byTest map[string]uint64
}{byTest: map[string]uint64{}}

// seeds returns the numbers below n. The race detector makes Pebble check its invariants, at twenty
// times the cost, so there it returns one, and the next at each further run: -count covers them all.
func seeds(t *testing.T, n int) (all []uint64) {
	if info, _ := debug.ReadBuildInfo(); info != nil && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		seedTurns.Lock()
		defer seedTurns.Unlock()
		seedTurns.byTest[t.Name()]++
		return []uint64{seedTurns.byTest[t.Name()] % uint64(n)}
	}
	for seed := range uint64(n) {
		all = append(all, seed)
	}
	return all
}
