package pipeline

import (
	"math"
	"slices"
	"time"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/consume"
	"github.com/ingestd/ingestd/pipeline/internal/exchange"
)

// Report is the state of one pipeline.
type Report struct {
	Name string `json:"name"`
	// State is starting, waiting, catching_up, running, blocked, paused, halted or stopped.
	State string `json:"state"`
	// CaughtUp says that it has reached the end of its source at some time since the shard was opened.
	CaughtUp bool `json:"caught_up"`
	change.Totals
	// Lag is the sum of the partitions'. LagSeconds is the age of the last applied message while there is lag.
	Lag         int64   `json:"lag"`
	LagSeconds  float64 `json:"lag_seconds"`
	IdleSeconds float64 `json:"idle_seconds"`
	// LagKnown is false until the source has said where it ends, and while it is out of reach.
	LagKnown bool `json:"lag_known"`
	// Clauses counts the rows that met each clause of its rule, from clause 0.
	Clauses    []int64           `json:"clauses,omitempty"`
	Partitions []PartitionStatus `json:"partitions"`
	// Halt is one of Halts. A mirror can have one for each partition, and a cluster one for each shard.
	Halt  *checkpoint.Halt   `json:"halt,omitempty"`
	Halts []*checkpoint.Halt `json:"halts,omitempty"`
	// Freshness is nil unless a daemon watches the source, as max_silence says.
	Freshness *Freshness `json:"freshness,omitempty"`
}

// Freshness is how recent a pipeline's news of its source is. Lag cannot tell, as a connector that has stopped leaves none.
type Freshness struct {
	// SilentSeconds is the time since an event or a heartbeat came. Silent says that it is too long.
	SilentSeconds float64 `json:"silent_seconds"`
	Silent        bool    `json:"silent"`
	// AgeSeconds is the time since the newest of them was made at the source, so it includes the connector's own lag.
	AgeSeconds float64 `json:"age_seconds"`
	// Heartbeats says that one has come at some time.
	Heartbeats bool `json:"heartbeats"`
	// Remedy says what to do if either time is too long.
	Remedy string `json:"remedy"`
}

// PartitionStatus is how far a partition has been applied.
type PartitionStatus struct {
	Topic     string `json:"topic"`
	Partition int32  `json:"partition"`
	Offset    int64  `json:"offset"`
	// Lag is in offsets, which in a file are bytes. It is nil where the source has not been asked.
	Lag *int64 `json:"lag"`
}

func (s *Shard) pipelineStatuses(v *commit.View) ([]Report, error) {
	consumers := s.consumers.Consumers()
	all := []Report{}
	for _, p := range v.Catalog.Pipelines {
		if p.Removed {
			continue
		}
		status, err := s.pipelineStatus(v, p, consumers[p.Name])
		if err != nil {
			return nil, err
		}
		all = append(all, status)
	}
	return all, nil
}

// pipelineStatus joins what is stored of a pipeline with what its consumer knows. That may be nil.
func (s *Shard) pipelineStatus(v *commit.View, p catalog.Pipeline, c *consume.Consumer) (Report, error) {
	progress, offsets, err := checkpoint.Pipeline(v, p.ID)
	if err != nil {
		return Report{}, err
	}
	now := s.engine.Now()
	live := consume.Status{State: consume.Stopped, LastEvent: now}
	if c != nil {
		live = c.Status()
	}
	status := Report{
		Name:        p.Name,
		State:       string(live.State),
		CaughtUp:    s.consumers.CaughtUp(p.ID),
		Totals:      progress.Totals,
		Clauses:     progress.Clauses,
		IdleSeconds: seconds(now.Sub(live.LastEvent)),
	}
	status.setLag(offsets, live, now)
	if live.State == consume.Stopped || live.State == consume.Halted { // or it is trying again
		status.Halt = progress.Halt
		status.Halts = progress.Halts()
	}
	if f := progress.Freshness; c != nil && c.WatchesSilence() && f.Since != 0 {
		status.Freshness = &Freshness{
			SilentSeconds: seconds(f.Silence(now)),
			Silent:        f.Silent,
			AgeSeconds:    seconds(f.Age(now)),
			Heartbeats:    f.Heartbeats,
			Remedy:        consume.SilenceRemedy(c.Pipeline.Config, f),
		}
	}
	switch {
	case progress.Paused:
		status.State = "paused"
	case status.Halt != nil:
		status.State = string(consume.Halted)
	case live.State == consume.Running || live.State == consume.CatchingUp:
		status.LagKnown = !live.SourceDown
		if s.admission.Paused() {
			status.State = "blocked"
		}
	}
	return status, nil
}

func (p *Report) setLag(offsets []checkpoint.Offset, live consume.Status, now time.Time) {
	p.Partitions = []PartitionStatus{}
	for _, o := range offsets {
		if exchange.IsOrigin(o) || isMatchedPattern(o, offsets) {
			continue
		}
		partition := PartitionStatus{Topic: o.Topic, Partition: o.ID, Offset: o.Offset}
		if end, known := live.Ends[o.Partition]; known {
			partition.Lag = new(max(0, end-o.Offset))
			p.Lag += *partition.Lag
			p.LagKnown = live.State != consume.Starting
		}
		p.Partitions = append(p.Partitions, partition)
	}
	switch {
	case p.Lag == 0:
	case live.MessageTime != 0:
		p.LagSeconds = seconds(now.Sub(time.UnixMilli(live.MessageTime)))
	default:
		p.LagSeconds = p.IdleSeconds
	}
}

// isMatchedPattern reports whether an offset only stood for a Kafka pattern that had no topic at first, and has one now.
func isMatchedPattern(o checkpoint.Offset, offsets []checkpoint.Offset) bool {
	return o.Identity == "" && o.Offset == 0 && slices.ContainsFunc(offsets, func(other checkpoint.Offset) bool {
		return other.Topic != o.Topic && source.Matches(config.Kafka, o.Topic, other.Topic)
	})
}

// seconds rounds to tenths.
func seconds(d time.Duration) float64 { return math.Round(max(0, d.Seconds())*10) / 10 }
