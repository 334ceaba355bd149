package repair

import (
	"strings"
	"sync/atomic"
	"testing"

	"github.com/ingestd/ingestd/pipeline/internal/admission"
	"github.com/ingestd/ingestd/pipeline/internal/consume"
	"github.com/ingestd/ingestd/pipeline/internal/stagetest"
	"github.com/ingestd/ingestd/sink/outbound"
)

// The last step of a swap keeps reloads out, and it may take a reload to end the pause.
func TestTheLastStepOfASwapDoesNotWaitWhileIngestionIsPaused(t *testing.T) {
	r := stagetest.Open(t)
	var backlog atomic.Int64
	gate := admission.New(r.Engine, func() []outbound.Backlog { return []outbound.Backlog{{Bytes: backlog.Load()}} })
	consumers := consume.NewGroup(r.Engine, gate, nil)
	r.Run(consumers.QueueTask(), consumers.BufferTask())
	r.Configure(stagetest.Copy(""))
	reload := func() { stagetest.Must(t, consumers.Reconfigure(r.Config, func() error { return nil })) }
	reload()
	s := NewService(r.Engine, consumers, gate)

	ingest := func(line string) {
		r.AppendFile("in", line+"\n")
		consumers.RunOnce(t.Context(), consume.Run{Pipeline: r.Pipeline()})
	}
	pause := func() {
		pauses := r.Events.Count("ingestion_paused")
		backlog.Store(1)
		r.Events.Await("ingestion_paused", pauses+1)
	}
	r.WriteFile("in", "")
	ingest(`{"id":1}`)
	rebuild, err := s.ensureRebuild(t.Context(), "p")
	stagetest.Must(t, err)

	// The approach waits out a first pause. The pipeline then gains an event, so the last step has work, and meets a second.
	pause()
	blockedReports := 0
	err = s.trySwap(t.Context(), rebuild, func(what string, _, _ int64) {
		if !strings.HasPrefix(what, "blocked") {
			return
		}
		blockedReports++
		if blockedReports > 20 {
			t.Fatal("the swap goes on waiting")
		}
		if blockedReports > 1 {
			return
		}
		backlog.Store(0)
		r.Until(func() bool {
			progress, _, err := r.Progress(rebuild.Pipelines[0].ID)
			stagetest.Must(t, err)
			return progress.Events == 1
		})
		ingest(`{"id":2}`)
		pause()
	})
	stagetest.Is(t, err, errNotLevel)
	reload()
	if !isCurrent(rebuild, r.Catalog()) {
		t.Error("the rebuild has ended")
	}
	stagetest.Equal(t, "rows", r.Query("SELECT id FROM t"), "1, 2")
}
