package consume

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/pipeline/deadletter"
	"github.com/ingestd/ingestd/pipeline/internal/admission"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/exchange"
	"github.com/ingestd/ingestd/pipeline/internal/stagetest"
	"github.com/ingestd/ingestd/sink/outbound"
)

type rig struct {
	*stagetest.Rig
	t     *testing.T
	group *Group
	// backlog is that of a sink whose limit is zero.
	backlog atomic.Int64
}

func newRig(t *testing.T, settings, input string) *rig {
	r := &rig{Rig: stagetest.Open(t), t: t}
	gate := admission.New(r.Engine, func() []outbound.Backlog { return []outbound.Backlog{{Bytes: r.backlog.Load()}} })
	r.group = NewGroup(r.Engine, gate, nil)
	r.Run(r.group.QueueTask(), r.group.BufferTask())
	r.Configure(stagetest.Copy(settings))
	r.WriteFile("in", input)
	stagetest.Must(t, r.group.Reconfigure(r.Config, func() error { return nil }))
	t.Cleanup(r.group.Stop)
	return r
}

func (r *rig) consumer() *Consumer { return r.group.Consumers()["p"] }

func (r *rig) state() State { return r.consumer().Status().State }

func (r *rig) wait() {
	_, err := r.group.Wait(r.t.Context())
	stagetest.Must(r.t, err)
}

func (r *rig) expectEmptyQueue() {
	r.t.Helper()
	q := r.group.dispatcher.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	stagetest.Equal(r.t, "weight", q.bytes, 0)
	stagetest.Equal(r.t, "items", len(q.items), 0)
}

func TestAConsumerPassesItsStatesInOrder(t *testing.T) {
	r := newRig(t, "", `{"id":1}`+"\n")
	r.backlog.Store(1)
	r.Commit(func(*commit.Tx) error { // the applier is busy, so the start cannot commit
		r.group.Start(Live)
		stagetest.Equal(t, "state before the first commit", r.state(), Starting)
		return nil
	})
	r.Until(func() bool { return r.state() != Starting })
	stagetest.Equal(t, "state while ingestion is paused", r.state(), CatchingUp)
	stagetest.Equal(t, "rows while ingestion is paused", r.Query("SELECT id FROM t"), "")

	r.backlog.Store(0)
	r.Until(func() bool { return r.state() != CatchingUp })
	stagetest.Equal(t, "state at the end of the source", r.state(), Running)
	stagetest.Equal(t, "rows", r.Query("SELECT id FROM t"), "1")

	r.group.Stop()
	stagetest.Equal(t, "last state", r.state(), Stopped)
	r.expectEmptyQueue()
}

func TestABadMessageHaltsOrBecomesADeadLetter(t *testing.T) {
	for _, c := range []struct {
		settings, rows string
		state          State
		totals         change.Totals
	}{
		{"", "1", Halted, change.Totals{Events: 1, Inserts: 1}},
		{`on_error = "dead_letter"`, "1, 3", Stopped, change.Totals{Events: 3, Inserts: 2, DeadLetters: 1}},
	} {
		t.Run(string(c.state), func(t *testing.T) {
			r := newRig(t, c.settings, "{\"id\":1}\n{\"id\":\"x\"}\n{\"id\":3}\n")
			r.group.Start(Bounded)
			r.wait()
			progress, _ := r.Stored()
			stagetest.Equal(t, "state", r.state(), c.state)
			stagetest.Equal(t, "a halt is stored", progress.Halt != nil, c.state == Halted)
			stagetest.Equal(t, "totals", progress.Totals, c.totals)
			stagetest.Equal(t, "rows", r.Query("SELECT id FROM t"), c.rows)
			r.expectEmptyQueue()
		})
	}
}

func TestAChunkThatIsSplitGivesBackItsWeightAndItsMemory(t *testing.T) {
	for _, c := range []struct {
		name, rows string
		messages   []string
	}{
		{"applied", "1, 2", []string{stagetest.LargeRow(1), `{"id":2}`}},
		{"halted in the first part", "", []string{"bad", stagetest.LargeRow(1), `{"id":2}`}},
		{"halted in the last part", "1", []string{stagetest.LargeRow(1), "bad"}},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := newRig(t, "", "")
			r.group.Start(Live)
			r.Until(func() bool { return r.state() == Running })
			var releases atomic.Int32
			chunk := stagetest.Chunk("other", c.messages...)
			chunk.Release = func() { releases.Add(1) }
			stagetest.Must(t, r.consumer().submit(t.Context(), r.Decoder().NewRouter(), exchange.Chunk{Chunk: chunk}, false))
			r.group.Stop()
			stagetest.Equal(t, "rows", r.Query("SELECT id FROM t"), c.rows)
			stagetest.Equal(t, "releases", releases.Load(), 1)
			r.expectEmptyQueue()
		})
	}
}

func TestMaxDeadLettersCountsWithinItsWindow(t *testing.T) {
	r := newRig(t, "on_error = \"dead_letter\"\nmax_dead_letters {\ncount = 2\nwithin = \"10m\"\n}", "")
	c := newCursor(&Consumer{Run: Run{Pipeline: r.Pipeline()}, group: r.group})
	bad := errors.New("bad")
	for _, letter := range []struct {
		minute   time.Duration
		cause    error
		admitted bool
	}{{0, bad, true}, {5, bad, true}, {6, deadletter.Skip(bad), true}, {9, bad, false}, {11, bad, true}, {14, bad, false}, {30, bad, true}} {
		r.SetClock(letter.minute * time.Minute)
		if got := c.admitsLetter(letter.cause); got != letter.admitted {
			t.Errorf("minute %d: admitted is %t", letter.minute, got)
		}
	}
}

func TestTheQueueLingersOnlyUnderBacklogAndWhileItHasRoom(t *testing.T) {
	q := newQueue(func() int { return 100 }, func() {})
	stagetest.Equal(t, "empty", q.readiness(), commit.Idle)
	q.push(new(item), false)
	stagetest.Equal(t, "with no backlog", q.readiness(), commit.Ready)
	q.push(new(item), true)
	stagetest.Equal(t, "with a backlog behind an event that has none", q.readiness(), commit.Ready)
	q.takeAll()
	q.push(new(item), true)
	q.account(99)
	stagetest.Equal(t, "under backlog", q.readiness(), commit.Accumulating)
	q.account(1)
	stagetest.Equal(t, "full", q.readiness(), commit.Ready)
}

func TestAFullQueueHoldsReadersBack(t *testing.T) {
	q := newQueue(func() int { return 100 }, func() {})
	q.account(100)
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	stagetest.Is(t, q.waitForRoom(cancelled), context.Canceled)
	room := q.room
	if room == nil {
		t.Fatal("the reader did not wait")
	}
	q.account(-1)
	<-room
	stagetest.Must(t, q.waitForRoom(t.Context()))
}
