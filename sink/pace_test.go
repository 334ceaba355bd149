package sink

import (
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

func TestCompactionRestsOnlyForALiveStreamThatItCanKeepUpWith(t *testing.T) {
	s := openStore(t, vfs.NewMem())
	lasting := new(time.Now().Add(time.Hour))
	for _, step := range []struct {
		name   string
		change func()
		want   time.Duration
	}{
		{"when idle", func() {}, 0},
		{"beside a stream", func() { s.lastBatch.Store(&batchNote{*lasting, 1}) }, shortRest},
		{"beside a stream that is late", func() { s.lastBatch.Store(&batchNote{*lasting, lateBatchBytes}) }, longRest},
		{"far behind", func() { s.scheduler.shape.Store(&shape{sublevels: hurrySublevels}) }, 0},
		{"no longer far behind", func() { s.scheduler.shape.Store(&shape{sublevels: hurrySublevels - 1}) }, longRest},
		{"in a bulk load", func() { s.scheduler.lastIngest[bulk].Store(lasting) }, 0},
	} {
		step.change()
		if got := s.compactionRest(); got != step.want {
			t.Errorf("%s it rests for %v, want %v", step.name, got, step.want)
		}
	}
}

func TestABufferIsWrittenWithoutRestWhileSomebodyWaits(t *testing.T) {
	s := openStore(t, vfs.NewMem())
	done := s.hurry()
	hurried := s.bufferRest()
	done()
	if hurried != 0 || s.bufferRest() == 0 {
		t.Errorf("it rests for %v while somebody waits, and for %v after", hurried, s.bufferRest())
	}
}
