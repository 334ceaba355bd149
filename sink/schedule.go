package sink

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

// A compaction out of L0 rewrites all of the base level, however little L0 holds. So the
// scheduler delays it until L0 is worth the cost, and longest during a bulk load, while
// batches keep being ingested as table files. The price is read amplification: a read
// looks in every L0 sublevel.
const (
	fewSublevels   = 4  // below this, Pebble does not compact L0 anyway
	busySublevels  = 16 // it waits for this many while write buffers keep filling
	calmSublevels  = 12 // the most that it waits for otherwise
	bulkSublevels  = 20 // the same during a bulk load
	hurrySublevels = 30 // compaction is no longer paced
	maxSublevels   = 36 // ingests wait for compaction
	// maxRewriteRatio is how many times larger than L0 the base level may be for a
	// compaction to be worth it.
	maxRewriteRatio = 8
	// bulkGap is the time without an ingest after which a bulk load counts as over.
	bulkGap = 3 * time.Second
	// busyGap is the same for write buffers.
	busyGap = 10 * time.Second
	// Every reader and compaction holds a block of each sublevel. So for largeGap after a value that is
	// large for the cache, a sublevel counts as largeWeight. With more, Pebble would not compact when ingests wait.
	largeGap    = time.Minute
	largeWeight = bulkSublevels / (fewSublevels + 1)
)

// load is how fast table files are coming.
type load uint8

const (
	calm load = iota
	busy
	bulk
)

// scheduler implements pebble.CompactionScheduler.
type scheduler struct {
	db pebble.DBForCompaction
	// rest is that of each compaction's pacer.
	rest func() time.Duration
	// hasRoom is Options.HasRoom, and gaveUpAt when a compaction last ran out of that.
	hasRoom  func(bytes int64) bool
	gaveUpAt atomic.Pointer[time.Time]
	// opened is nil until the store is open.
	opened     atomic.Pointer[pebble.DB]
	lastIngest [bulk + 1]atomic.Pointer[time.Time] // when table files last came, by their load
	lastLarge  atomic.Pointer[time.Time]           // when a large value was last written
	manual     atomic.Int32                        // calls of Store.Compact in progress, which lift the delay
	running    atomic.Int32                        // compactions that hold a grant
	shape      atomic.Pointer[shape]
	closing    atomic.Bool

	// onlyAsked says that Pebble's own compactions are turned off. It belongs to run.
	onlyAsked bool

	wake, stop chan struct{}
	granting   sync.WaitGroup
}

// shape is the size of the store, as of its last change.
type shape struct {
	levels                   []pebble.LevelMetrics
	sublevels                int32
	bytes, largestCompaction int64
}

func newScheduler(rest func() time.Duration, hasRoom func(int64) bool) *scheduler {
	s := &scheduler{rest: rest, hasRoom: hasRoom, wake: make(chan struct{}, 1), stop: make(chan struct{})}
	s.shape.Store(new(shape))
	s.gaveUpAt.Store(new(time.Time))
	s.lastLarge.Store(new(time.Time))
	s.lastIngest[bulk].Store(new(time.Time))
	s.lastIngest[busy].Store(new(time.Time))
	return s
}

func (s *scheduler) Register(_ int, db pebble.DBForCompaction) {
	s.db = db
	s.granting.Go(s.run)
}

// run grants compactions when it is woken. It polls while one is delayed, because
// nothing signals the end of a bulk load.
func (s *scheduler) run() {
	var poll <-chan time.Time
	for {
		select {
		case <-s.stop:
			return
		case <-s.wake:
		case <-poll:
		}
		poll = nil
		if delayed := s.grantDue(); delayed {
			poll = time.After(bulkGap / 8)
		}
	}
}

// grantDue starts the compactions that are due, and reports whether one may have been put off.
func (s *scheduler) grantDue() bool {
	for s.due() {
		if !s.acquire() {
			return false
		}
		if waiting, _ := s.db.GetWaitingCompaction(); !waiting || !s.db.Schedule(&grant{scheduler: s, pacer: pacer{rest: s.rest}}) {
			s.running.Add(-1)
			return false
		}
	}
	return true
}

func (s *scheduler) due() bool {
	if s.opened.Load() == nil {
		return false
	}
	now := s.measure()
	asked := s.manual.Load() > 0
	if onlyAsked := asked && !s.hasRoomFor(now); onlyAsked != s.onlyAsked {
		s.onlyAsked = onlyAsked
		setAutomatic(s.opened.Load(), !onlyAsked)
	}
	return asked || compactionDue(now.levels, s.load()) && s.hasRoomFor(now)
}

// retryAfter is the wait after a compaction has run out of room that the disk seemed to have.
const retryAfter = 10 * time.Second

func (s *scheduler) hasRoomFor(now *shape) bool {
	return time.Since(*s.gaveUpAt.Load()) >= retryAfter && s.hasRoom(now.largestCompaction)
}

// compactionDue reports whether Pebble may run the compaction that it would pick.
func compactionDue(levels []pebble.LevelMetrics, under load) bool {
	l0 := &levels[0]
	overfull := func(times float64) bool {
		return slices.ContainsFunc(levels[1:len(levels)-1], func(l pebble.LevelMetrics) bool { return l.FillFactor >= times })
	}
	if under == bulk {
		return l0.Sublevels >= bulkSublevels || overfull(2)
	}
	if under == busy && l0.Sublevels < busySublevels {
		return overfull(1)
	}
	return l0.Sublevels < fewSublevels || l0.Sublevels >= calmSublevels || l0.TablesSize*maxRewriteRatio >= baseBytes(levels) || overfull(1)
}

// acquire takes one of the slots for concurrent compactions, if there is a free one.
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

// TrySchedule always declines and wakes run instead. Pebble calls it with its mutex
// held, so it cannot read the metrics that the decision needs.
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

// measure brings shape up to date, and returns it.
func (s *scheduler) measure() *shape {
	levels := s.opened.Load().Metrics().Levels[:]
	if levels[0].Sublevels > fewSublevels && time.Since(*s.lastLarge.Load()) < largeGap {
		levels[0].Sublevels *= largeWeight
	}
	now := &shape{levels: levels, sublevels: levels[0].Sublevels, bytes: totalBytes(levels), largestCompaction: largestCompaction(levels)}
	s.shape.Store(now)
	return now
}

func (s *scheduler) load() load {
	switch {
	case time.Since(*s.lastIngest[bulk].Load()) < bulkGap:
		return bulk
	case time.Since(*s.lastIngest[busy].Load()) < busyGap:
		return busy
	}
	return calm
}

// mayRest reports whether compaction is in no hurry.
func (s *scheduler) mayRest() bool {
	return s.load() != bulk && s.shape.Load().sublevels < hurrySublevels && s.manual.Load() == 0 && !s.closing.Load()
}

// grant is one compaction's pebble.CompactionGrantHandle.
type grant struct {
	scheduler *scheduler
	pacer     pacer
}

// CumulativeStats is called by the compaction after every few keys.
func (g *grant) CumulativeStats(pebble.CompactionGrantHandleStats) { g.pacer.step() }

func (g *grant) Done() {
	g.scheduler.running.Add(-1)
	g.scheduler.UpdateGetAllowedWithoutPermission()
}

func (*grant) Started()                                  {}
func (*grant) MeasureCPU(pebble.CompactionGoroutineKind) {}
