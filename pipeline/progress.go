package pipeline

import (
	"math"
	"sync"
	"time"

	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/consume"
)

const progressEvery = 10 * time.Second

// progressLog remembers each consumer's last progress line, for the rate in its next.
type progressLog struct {
	mu   sync.Mutex
	last map[*consume.Consumer]progressPoint
}

type progressPoint struct {
	events int64
	at     time.Time
}

// rateTo returns the events a second up to a later point.
func (p progressPoint) rateTo(later progressPoint) int64 {
	elapsed := later.at.Sub(p.at).Seconds()
	if elapsed <= 0 {
		return 0
	}
	return int64(math.Round(float64(later.events-p.events) / elapsed))
}

// logProgress writes a line for each pipeline and sink that has been started.
func (s *Shard) logProgress() error {
	s.progress.mu.Lock()
	defer s.progress.mu.Unlock()
	var pipelines []Report
	err := s.engine.Read(func(v *commit.View) (err error) {
		pipelines, err = s.pipelineStatuses(v)
		return err
	})
	if err != nil {
		return err
	}
	consumers := s.consumers.Consumers()
	points := map[*consume.Consumer]progressPoint{}
	for _, p := range pipelines {
		c := consumers[p.Name]
		if c == nil {
			continue
		}
		last, logged := s.progress.last[c]
		if !logged {
			status := c.Status()
			last = progressPoint{events: status.StartEvents, at: status.StartedAt}
		}
		points[c] = progressPoint{events: p.Events, at: s.engine.Now()}
		s.logPipeline(p, last.rateTo(points[c]))
	}
	s.progress.last = points
	s.sinks.LogProgress()
	return nil
}

func (s *Shard) logPipeline(p Report, rate int64) {
	log := s.engine.Log.With("pipeline", p.Name)
	if p.Clauses != nil {
		log = log.With("clauses", p.Clauses)
	}
	if p.Freshness != nil {
		log = log.With("age_seconds", p.Freshness.AgeSeconds)
	}
	log.Info("progress", "event", "progress", "state", p.State, "rate", rate,
		"lag", p.Lag, "lag_seconds", p.LagSeconds, "idle_seconds", p.IdleSeconds,
		"events", p.Events, "inserts", p.Inserts, "upserts", p.Upserts, "deletes", p.Deletes,
		"skipped", p.Skipped, "dead_letters", p.DeadLetters)
}
