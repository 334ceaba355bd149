package sim

import (
	"flag"
	"fmt"
	"maps"
	"testing"

	"github.com/ingestd/ingestd/internal/pages"
)

var cutSeeds = flag.Uint64("cuts", 4, "how many seeds' scripts to play with each size of batch")

// TestBatchCutsChangeNoResult plays a script with batches of one message, a few and all.
// Each run must give the model's rows. The model has no totals, so the runs must agree on those.
func TestBatchCutsChangeNoResult(t *testing.T) {
	w := newWorld(t)
	for seed := *firstSeed; seed < *firstSeed+*cutSeeds; seed++ {
		w.reseed(seed)
		var want map[string]string
		for _, w.batch = range []int{1, 3*pages.Size + 4<<10, 3*pages.Size + 32<<10, 16 << 20} {
			got, err := playWhole(w)
			if want == nil {
				want = got
			}
			if err == nil && !maps.Equal(got, want) {
				err = mismatchf("the totals differ from those with batches of one message\n got %+v\nwant %+v", got, want)
			}
			if err != nil {
				t.Fatalf("with batches of %d bytes: %v\nRepeat it with: go test ./chaos/sim -run BatchCuts -cuts 1 -seed %d -count 20 -failfast", w.batch, err, seed)
			}
		}
	}
}

// playWhole plays the script in one life, and returns each pipeline's totals.
func playWhole(w *world) (totals map[string]string, err error) {
	l := w.start(emptyDisk(), 0, nil)
	defer func() {
		if _, stopped := l.stop(); err == nil {
			err = stopped
		}
	}()
	unlessHung("a life with no crash", func() {
		err = l.recover()
		if err == nil {
			err = l.play(rounds - 1)
		}
	})
	if err != nil {
		return nil, err
	}
	status, err := l.shard.Status()
	totals = map[string]string{}
	for _, p := range status.Pipelines {
		totals[p.Name] = fmt.Sprintf("%+v", p.Totals)
	}
	return totals, err
}
