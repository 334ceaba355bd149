package sink

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

// Compacting the newest files rewrites all of the level below them, however few they are. So
// it waits until they are worth it, and longest while batches keep landing as table files.
const (
	// A sublevel is one of the overlapping runs of newest files. Each makes every read dearer.
	fewSublevels  = 4  // Pebble itself leaves fewer alone
	calmSublevels = 12 // the most that compaction waits for
	bulkSublevels = 20 // the same under bulk load
	maxSublevels  = 36 // landing waits for compaction
	// maxRewriteRatio is how many times larger than those files the level below may be for them to be worth it.
	maxRewriteRatio = 8
	// bulkGap is the time without such a batch after which bulk load is taken to have ended.
	bulkGap = 3 * time.Second
)

// scheduler implements pebble.CompactionScheduler, and the handle that it grants.
type scheduler struct {
	db pebble.DBForCompaction
	// opened is nil until the store is open.
	opened   atomic.Pointer[pebble.DB]
	lastBulk atomic.Pointer[time.Time]
	manual   atomic.Int32 // counts the compactions that somebody waits for
	running  atomic.Int32

	wake, stop chan struct{}
	granting   sync.WaitGroup
}

func newScheduler() *scheduler {
	s := &scheduler{wake: make(chan struct{}, 1), stop: make(chan struct{})}
	s.lastBulk.Store(new(time.Time))
	return s
}

func (s *scheduler) Register(_ int, db pebble.DBForCompaction) {
	s.db = db
	s.granting.Go(func() {
		for again := (<-chan time.Time)(nil); ; {
			select {
			case <-s.stop:
				return
			case <-s.wake:
			case <-again:
			}
			if again = nil; s.grant() {
				again = time.After(bulkGap / 8)
			}
		}
	})
}

// grant starts the compactions that are due, and reports whether one may have been put off.
func (s *scheduler) grant() bool {
	for s.due() {
		if !s.acquire() {
			return false
		}
		if waiting, _ := s.db.GetWaitingCompaction(); !waiting || !s.db.Schedule(s) {
			s.running.Add(-1)
			return false
		}
	}
	return true
}

func (s *scheduler) due() bool {
	db := s.opened.Load()
	return db == nil || s.manual.Load() > 0 || compactionDue(db.Metrics().Levels[:], time.Since(*s.lastBulk.Load()) < bulkGap)
}

func compactionDue(levels []pebble.LevelMetrics, bulk bool) bool {
	newest, below := &levels[0], int64(0)
	if i := slices.IndexFunc(levels[1:], func(l pebble.LevelMetrics) bool { return l.TablesSize > 0 }); i >= 0 {
		below = levels[1+i].TablesSize
	}
	overfull := func(times float64) bool {
		return slices.ContainsFunc(levels[1:len(levels)-1], func(l pebble.LevelMetrics) bool { return l.FillFactor >= times })
	}
	if bulk {
		return newest.Sublevels >= bulkSublevels || overfull(2)
	}
	return newest.Sublevels < fewSublevels || newest.Sublevels >= calmSublevels || newest.TablesSize*maxRewriteRatio >= below || overfull(1)
}

func (s *scheduler) acquire() bool {
	if int(s.running.Add(1)) <= max(s.db.GetAllowedWithoutPermission(), 1) {
		return true
	}
	s.running.Add(-1)
	return false
}

func (s *scheduler) Unregister() {
	close(s.stop)
	s.granting.Wait()
}

// TrySchedule leaves every grant to one goroutine, which may ask the store for its state.
func (s *scheduler) TrySchedule() (bool, pebble.CompactionGrantHandle) {
	s.UpdateGetAllowedWithoutPermission()
	return false, nil
}

func (s *scheduler) UpdateGetAllowedWithoutPermission() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

func (s *scheduler) Done() {
	s.running.Add(-1)
	s.UpdateGetAllowedWithoutPermission()
}

func (*scheduler) Started()                                          {}
func (*scheduler) MeasureCPU(pebble.CompactionGoroutineKind)         {}
func (*scheduler) CumulativeStats(pebble.CompactionGrantHandleStats) {}
