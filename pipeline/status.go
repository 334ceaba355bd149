package pipeline

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/source"
)

type state string

const (
	starting   state = "starting"
	waiting    state = "waiting" // for a fill
	catchingUp state = "catching_up"
	running    state = "running"
	paused     state = "paused"
	blocked    state = "blocked" // by a low disk or a sink
	halted     state = "halted"
	stopped    state = "stopped"
)

// Status is the state of a shard. Offsets and totals are those on disk.
type Status struct {
	// LSN is that of the last batch in the log.
	LSN       uint64           `json:"position"`
	Pipelines []PipelineStatus `json:"pipelines"`
	Tables    []TableStatus    `json:"tables"`
	Backfills []BackfillStatus `json:"fills"`
	Sinks     []SinkStatus     `json:"sinks,omitempty"`
	// Shards is set by a cluster, whose other figures leave out the shards that are away.
	Shards []ShardStatus `json:"shards,omitempty"`
	// Blocked has the reasons why ingestion is paused.
	Blocked []string `json:"blocked,omitempty"`
	// Repairs are those that have been started, and wait to be finished or given up.
	Repairs []RepairStatus `json:"repairs"`
}

// ShardStatus says where a shard of a cluster is.
type ShardStatus struct {
	Shard int    `json:"shard"`
	Owner string `json:"owner,omitempty"`
	// Away is why it cannot be read, or empty.
	Away string `json:"away,omitempty"`
}

// Away returns an error that names each shard that cannot be read, or nil.
func (s *Status) Away() (err error) {
	for _, shard := range s.Shards {
		if shard.Away != "" {
			err = errors.Join(err, fmt.Errorf("shard %d is away: %s", shard.Shard, shard.Away))
		}
	}
	return err
}

// PipelineStatus is the state of one pipeline.
type PipelineStatus struct {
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
	Halt       *checkpoint.Halt  `json:"halt,omitempty"`
}

// PartitionStatus is how far a partition has been applied.
type PartitionStatus struct {
	Topic     string `json:"topic"`
	Partition int32  `json:"partition"`
	Offset    int64  `json:"offset"`
	// Lag is in offsets, which in a file are bytes. It is nil where the source has not been asked.
	Lag *int64 `json:"lag"`
}

// TableStatus is the size and the shape of a table.
type TableStatus struct {
	Name string `json:"name"`
	change.Size
	// Bytes is what the table and its indexes take in table files, as of the last flush.
	Bytes uint64 `json:"bytes"`
	// Columns and Key leave out what `*` does, so Key is empty where it is generated.
	Columns []ColumnStatus `json:"columns"`
	Key     []string       `json:"key,omitempty"`
	Indexes []IndexStatus  `json:"indexes,omitempty"`
}

// ColumnStatus describes a stored column.
type ColumnStatus struct {
	Name    string `json:"name"`
	Type    string `json:"type"`
	NotNull bool   `json:"not_null,omitempty"`
	Default string `json:"default,omitempty"`
}

// IndexStatus describes a stored index.
type IndexStatus struct {
	Name    string   `json:"name"`
	Columns []string `json:"columns"`
	Unique  bool     `json:"unique,omitempty"`
}

// Status returns the shard's state.
func (s *Shard) Status() (*Status, error) {
	status := &Status{Pipelines: []PipelineStatus{}}
	return status, s.read(func(v *view) (err error) {
		if status.LSN, err = checkpoint.LSN(v); err != nil {
			return err
		}
		if status.Pipelines, err = s.pipelineStatus(v); err != nil {
			return err
		}
		if status.Backfills, err = fillStatus(v); err != nil {
			return err
		}
		if status.Repairs, err = repairStatus(v); err != nil {
			return err
		}
		status.Sinks, status.Blocked = s.sinkStatus(v.catalog), s.intake.why()
		status.Tables, err = s.tableStatus(v)
		return err
	})
}

func (s *Shard) runningFeeds() map[string]*feed {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.feeds)
}

func (s *Shard) pipelineStatus(v *view) ([]PipelineStatus, error) {
	all, feeds, now := []PipelineStatus{}, s.runningFeeds(), s.opts.Now()
	for _, p := range v.catalog.Pipelines {
		if p.Gone {
			continue
		}
		progress, offsets, err := checkpoint.Pipeline(v, p.ID)
		if err != nil {
			return nil, err
		}
		live := liveState{state: stopped, lastEvent: now}
		if f := feeds[p.Name]; f != nil {
			live = f.snapshot()
		}
		if live.state != stopped && live.state != halted {
			progress.Halt = nil // it is trying again
		} else if progress.Halt != nil {
			live.state = halted
		}
		if progress.Paused {
			live.state = paused
		}
		status := PipelineStatus{
			Name: p.Name, State: string(live.state), Totals: progress.Totals, Halt: progress.Halt, Clauses: progress.Clauses,
			IdleSeconds: seconds(now.Sub(live.lastEvent)), Partitions: []PartitionStatus{},
		}
		for _, o := range slices.DeleteFunc(offsets, isOrigin) {
			partition := PartitionStatus{Topic: o.Topic, Partition: o.ID, Offset: o.Offset}
			if end, known := live.ends[o.Partition]; known {
				partition.Lag = new(max(0, end-o.Offset))
				status.Lag += *partition.Lag
				status.LagKnown = live.state != starting
			}
			status.Partitions = append(status.Partitions, partition)
		}
		_, status.CaughtUp = s.caughtUp.Load(p.ID)
		if live.state == running || live.state == catchingUp {
			if len(s.intake.causes()) > 0 {
				status.State = string(blocked)
			}
			status.LagKnown = !source.Down(feeds[p.Name].reader)
		}
		if status.Lag > 0 {
			status.LagSeconds = status.IdleSeconds
			if live.messageTime != 0 {
				status.LagSeconds = seconds(now.Sub(time.UnixMilli(live.messageTime)))
			}
		}
		all = append(all, status)
	}
	return all, nil
}

func seconds(d time.Duration) float64 { return math.Round(max(0, d.Seconds())*10) / 10 }

func (s *Shard) tableStatus(v *view) ([]TableStatus, error) {
	sizes, err := checkpoint.Sizes(v)
	if err != nil {
		return nil, err
	}
	all := []TableStatus{}
	for _, t := range v.catalog.Tables {
		status := describeTable(t)
		status.Size = sizes[t.ID]
		for _, space := range t.Keyspaces() {
			if status.Size == (change.Size{}) {
				break // an estimate would count a block that it only lies within
			}
			bytes, err := s.store.DiskUsage(space)
			if err != nil {
				return nil, err
			}
			status.Bytes += bytes
		}
		all = append(all, status)
	}
	return all, nil
}

func describeTable(t *catalog.Table) TableStatus {
	names := func(positions []int) (all []string) {
		for _, i := range positions {
			all = append(all, t.Columns[i].Name)
		}
		return all
	}
	status := TableStatus{Name: t.Name}
	for _, c := range t.Visible() {
		status.Columns = append(status.Columns, ColumnStatus{Name: c.Name, Type: c.Type.String(), NotNull: c.NotNull, Default: c.Default})
	}
	if !slices.ContainsFunc(t.Key, func(i int) bool { return t.Columns[i].Hidden }) {
		status.Key = names(t.Key)
	}
	for _, index := range t.Indexes {
		status.Indexes = append(status.Indexes, IndexStatus{Name: index.Name, Columns: names(index.Columns), Unique: index.Unique})
	}
	return status
}

const progressEvery = 10 * time.Second

func (s *Shard) reportProgress() error {
	ticker := time.NewTicker(progressEvery)
	defer ticker.Stop()
	for {
		select {
		case <-s.life.Done():
			return nil
		case <-ticker.C:
			if err := s.logProgress(); err != nil {
				return err
			}
		}
	}
}

func (s *Shard) logProgress() error {
	return s.read(func(v *view) error {
		all, err := s.pipelineStatus(v)
		feeds, now := s.runningFeeds(), s.opts.Now()
		for _, p := range all {
			f := feeds[p.Name]
			if f == nil {
				continue
			}
			var rate int64
			f.update(func(l *liveState) {
				if elapsed := now.Sub(l.reportedAt).Seconds(); elapsed > 0 {
					rate = int64(math.Round(float64(p.Events-l.reportedEvents) / elapsed))
				}
				l.reportedAt, l.reportedEvents = now, p.Events
			})
			log := f.log
			if p.Clauses != nil {
				log = log.With("clauses", p.Clauses)
			}
			log.Info("progress", "event", "progress", "state", p.State, "rate", rate,
				"lag", p.Lag, "lag_seconds", p.LagSeconds, "idle_seconds", p.IdleSeconds,
				"events", p.Events, "inserts", p.Inserts, "upserts", p.Upserts, "deletes", p.Deletes,
				"skipped", p.Skipped, "dead_letters", p.DeadLetters)
		}
		for _, o := range s.runningOutlets() {
			r := o.report()
			o.log.Info("progress of a sink", "event", "sink_progress", "state", r.State, "position", r.LSN, "changes", r.Changes, "backlog", r.Backlog, "error", r.Error)
		}
		return err
	})
}
