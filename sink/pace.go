package sink

import "time"

// pacer spreads out background work. Flat out, a compaction or the writing of a buffer takes a core for
// seconds, and a fast stream falls behind meanwhile, although there is time enough for both on average.
type pacer struct {
	// rest returns how long to rest after the next stint.
	rest  func() time.Duration
	began time.Time
}

const (
	stint = 2 * time.Millisecond
	// shortRest leaves the work two fifths of a core. longRest is for while other work is more pressing.
	shortRest, longRest = 3 * time.Millisecond, 12 * time.Millisecond
	// lateBatchBytes is the size from which a batch shows that its stream has had to wait.
	lateBatchBytes = 512 << 10
	// streamGap is the time without a batch after which no stream needs the cores or the disk.
	streamGap = 250 * time.Millisecond
)

// batchNote says when a batch came, and how large it was.
type batchNote struct {
	at    time.Time
	bytes int
}

// step is called between small parts of the work.
func (p *pacer) step() {
	if time.Since(p.began) < stint {
		return
	}
	if !p.began.IsZero() {
		time.Sleep(p.rest())
	}
	p.began = time.Now()
}

// bufferRest is the rest of a write buffer's writer.
func (s *Store) bufferRest() time.Duration {
	if s.waiting.Load() > 0 {
		return 0
	}
	return shortRest
}

// compactionRest is the rest of a compaction.
func (s *Store) compactionRest() time.Duration {
	switch last := s.lastBatch.Load(); {
	case last == nil || time.Since(last.at) > streamGap || !s.scheduler.mayRest():
		return 0
	case last.bytes >= lateBatchBytes || s.ingesting.Load():
		return longRest
	}
	return shortRest
}

// hurry keeps a buffer's writer from resting until done is called. Whoever waits for a write calls it, and so does a large batch.
func (s *Store) hurry() (done func()) {
	s.waiting.Add(1)
	return func() { s.waiting.Add(-1) }
}
