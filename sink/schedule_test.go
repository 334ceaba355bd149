package sink

import (
	"errors"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ingestd/ingestd/internal/overlay"
)

func TestCompactionWaitsUntilItIsWorthIt(t *testing.T) {
	for _, c := range []struct {
		name          string
		sublevels     int32
		newest, below int64
		fill          float64
		under         load
		due           bool
	}{
		{"bulk load", bulkSublevels - 1, 500, 500, 0.5, bulk, false},
		{"many runs under bulk load", bulkSublevels, 1, 500, 0.5, bulk, true},
		{"a deeper level that is far behind", 1, 1, 500, 2, bulk, true},
		{"the end of bulk load", 6, 500, 500, 0.5, calm, true},
		{"a trickle into a large table", 6, 1, 500, 0.5, calm, false},
		{"a long trickle", calmSublevels, 1, 500, 0.5, calm, true},
		{"a busy stream", busySublevels - 1, 500, 500, 0.5, busy, false},
		{"many runs of a busy stream", busySublevels, 500, 500, 0.5, busy, true},
		{"other housekeeping", 1, 1, 500, 0.5, calm, true},
	} {
		levels := make([]pebble.LevelMetrics, 7)
		levels[0].Sublevels, levels[0].TablesSize, levels[5].TablesSize, levels[5].FillFactor = c.sublevels, c.newest, c.below, c.fill
		if compactionDue(levels, c.under) != c.due {
			t.Errorf("%s: due is %t", c.name, !c.due)
		}
	}
}

func TestApplyingGoesOnPastTheMostSublevels(t *testing.T) {
	s := openStore(t, vfs.NewMem())
	for range 3 * maxSublevels {
		must(t, apply(s, nil, func(o *overlay.Overlay) { put(1, ingestBytes)(o); put(2, 1)(o) }))
		if n := s.db.Metrics().Levels[0].Sublevels; n > maxSublevels {
			t.Fatalf("%d sublevels", n)
		}
	}
}

func TestACompactionThatIsAskedForIsNotKeptWaitingByOneThatHasNoRoom(t *testing.T) {
	opts := options(vfs.NewMem())
	opts.HasRoom = func(int64) bool { return false }
	s, err := Open(opts)
	must(t, err)
	defer func() { must(t, s.Close()) }()
	for range 2 * fewSublevels {
		must(t, apply(s, nil, func(o *overlay.Overlay) { put(1, ingestBytes)(o); put(2, 1)(o) }))
	}
	if err := s.Compact(t.Context()); !errors.Is(err, ErrNoRoom) {
		t.Fatalf("Compact returned %v", err)
	}
}
