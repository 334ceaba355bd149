package sim

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"testing"
)

var damageSeeds = flag.Uint64("damage", 2, "how many seeds' data directories to damage")

// corruptionsPerDisk bounds the cost of a draw that leaves hundreds of WAL segments.
const corruptionsPerDisk = 100

// corruption is one way to damage one file or folder.
type corruption struct {
	what  string
	apply func(root *node)
}

func rewrite(name, what string, edit func([]byte) []byte) corruption {
	return corruption{what + " " + name, func(root *node) {
		n := root.find(name)
		*n = node{cached: edit(slices.Clone(n.cached))}
		n.sync()
	}}
}

// corruptions returns ways to damage everything below a folder. The ends of files get more than their share.
func corruptions(folder *node, dir string, rng *rand.Rand) (all []corruption) {
	for _, base := range slices.Sorted(maps.Keys(folder.entries)) {
		n := folder.entries[base]
		name := path.Join(dir, base)
		all = append(all, corruption{"the removal of " + name, func(root *node) { root.find(dir).change(change{gone: base}) }})
		all = append(all, corruptions(n, name, rng)...)
		size := len(n.cached)
		if size == 0 {
			continue
		}
		nearEnd := func() int { return size - 1 - rng.IntN(min(size, 60)) }
		for _, at := range []int{rng.IntN(min(size, 60)), rng.IntN(size), rng.IntN(size), rng.IntN(size), nearEnd()} {
			bit := byte(1) << rng.IntN(8)
			all = append(all, rewrite(name, fmt.Sprintf("bit %#x flipped at byte %d of", bit, at), func(b []byte) []byte { b[at] ^= bit; return b }))
		}
		for _, at := range []int{0, rng.IntN(size), nearEnd()} {
			all = append(all, rewrite(name, fmt.Sprintf("a truncation to %d bytes of", at), func(b []byte) []byte { return b[:at] }))
		}
	}
	return all
}

// atRest plays three rounds in two lives, and returns the disk after a kill and after a clean stop.
func atRest(t *testing.T, w *world) []*moment {
	at := emptyDisk()
	var killed *moment
	for _, last := range []int{0, 2} {
		l := w.start(at, 0, nil)
		must(t, l.recover())
		must(t, l.play(last))
		l.learn(func(*known) { killed = l.moment(copies{}.kill(l.disk.root), "a kill") })
		moments, err := l.stop()
		must(t, err)
		at = moments[0]
	}
	return []*moment{killed, at}
}

func TestDamageIsReportedOrChangesNothing(t *testing.T) {
	w := newWorld(t)
	var reported, harmless int
	for seed := *firstSeed; seed < *firstSeed+*damageSeeds; seed++ {
		w.reseed(seed)
		fmt.Println("seed", seed) // for a panic
		for _, sound := range atRest(t, w) {
			all := corruptions(sound.root.find(shardDir), shardDir, w.rng)
			w.rng.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
			for _, h := range all[:min(len(all), corruptionsPerDisk)] {
				damaged := *sound
				damaged.root = copies{}.kill(sound.root)
				damaged.story = sound.story + "then " + h.what
				h.apply(damaged.root)
				l := w.start(&damaged, 0, nil)
				var err, stopped error
				unlessHung(damaged.story, func() {
					err = l.recover()
					_, stopped = l.stop()
				})
				err = errors.Join(err, stopped)
				switch {
				case errors.As(err, new(mismatch)):
					t.Fatalf("%v\nafter %s\nRepeat it with: go test ./chaos/sim -run Damage -damage 1 -seed %d", err, l.story, seed)
				case err != nil:
					reported++
				default:
					harmless++
				}
			}
		}
	}
	t.Logf("%d harms were reported, and %d changed no result", reported, harmless)
	if reported == 0 || harmless == 0 {
		t.Error("both must occur")
	}
}
