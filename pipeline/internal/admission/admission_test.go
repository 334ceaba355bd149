package admission

import (
	"context"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ingestd/ingestd/pipeline/internal/stagetest"
	"github.com/ingestd/ingestd/sink/outbound"
)

const mib = 1 << 20

func setFree(r *stagetest.Rig, free, total uint64) {
	r.Memory.TestingSetDiskUsage(vfs.DiskUsage{AvailBytes: free, TotalBytes: total, UsedBytes: total - free})
}

func noSinks() []outbound.Backlog { return nil }

func TestAPauseForASinkEndsOnlyWithAQuarterToSpare(t *testing.T) {
	r := stagetest.Open(t)
	r.Run()
	backlog := outbound.Backlog{Sink: "s", Limit: 100}
	c := New(r.Engine, func() []outbound.Backlog { return []outbound.Backlog{backlog} })
	for _, step := range []struct {
		bytes  int64
		paused bool
	}{{100, false}, {101, true}, {76, true}, {75, false}, {100, false}} {
		backlog.Bytes = step.bytes
		c.check()
		if c.Paused() != step.paused || c.DiskLow() {
			t.Errorf("at %d bytes the reasons are %q", step.bytes, c.Reasons())
		}
	}
	stagetest.Equal(t, "pauses logged", r.Events.Count("ingestion_paused"), 1)
	stagetest.Equal(t, "ends logged", r.Events.Count("ingestion_resumed"), 1)
}

func TestAPauseForTheDiskEndsOnlyWithAQuarterToSpare(t *testing.T) {
	for _, limit := range []struct {
		name         string
		setting      int64
		total, least uint64
	}{
		{"as set", 100 * mib, 1 << 40, 100 * mib},
		{"by default, for an empty store on a small disk", 0, 16 * mib, 3 * mib / 2},
	} {
		t.Run(limit.name, func(t *testing.T) {
			r := stagetest.Open(t)
			r.Run()
			c := New(r.Engine, noSinks)
			r.SetMinDiskFree(limit.setting)
			setFree(r, limit.least, limit.total)
			c.check()
			setFree(r, 2*limit.least, limit.total)
			c.check()
			resumeAt := limit.least * 5 / 4
			for _, step := range []struct {
				free uint64
				low  bool
			}{{limit.least, false}, {limit.least - 1, true}, {resumeAt - 1, true}, {resumeAt, false}, {limit.least, false}} {
				setFree(r, step.free, limit.total)
				c.check()
				if c.DiskLow() != step.low || c.Paused() != step.low {
					t.Errorf("with %d bytes free the reasons are %q", step.free, c.Reasons())
				}
			}
		})
	}
}

func TestLessIsReadAheadAsTheDiskFills(t *testing.T) {
	r := stagetest.Open(t)
	r.Run()
	c := New(r.Engine, noSinks)
	for free, want := range map[uint64]int{1 << 39: r.Budget.Queue, 32 * mib: mib + 1, 0: 1} {
		setFree(r, free, 1<<40)
		c.check()
		stagetest.Equal(t, "read-ahead", c.ReadAhead(), want)
	}
}

func TestWaitEndsWithTheLastCauseOrItsContext(t *testing.T) {
	r := stagetest.Open(t)
	r.Run()
	c := New(r.Engine, noSinks)
	c.set(map[string]string{"a": "one", "b": "two"})
	resumed := c.resumed
	c.set(map[string]string{"b": "two"})
	select {
	case <-resumed:
		t.Fatal("readers go on while one cause is left")
	default:
	}
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	stagetest.Is(t, c.Wait(cancelled), context.Canceled)
	c.set(nil)
	<-resumed
	stagetest.Must(t, c.Wait(t.Context()))
}
