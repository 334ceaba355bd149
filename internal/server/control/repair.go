package control

import (
	"cmp"
	"context"
	"errors"

	"github.com/ingestd/ingestd/pipeline"
	"github.com/ingestd/ingestd/pipeline/deadletter"
	"github.com/ingestd/ingestd/pipeline/repair"
)

// Repair holds the requests that repair a pipeline or a table. At most one is set.
type Repair struct {
	Pause          *string         `json:",omitempty"`
	Resume         *string         `json:",omitempty"`
	Renamed        bool            `json:",omitempty"`
	ResetVersions  *string         `json:"ResetGuard,omitempty"`
	ResetSink      *string         `json:",omitempty"`
	Skip           *repair.Skip    `json:",omitempty"`
	Reset          *repair.Reset   `json:",omitempty"`
	Letters        *Letters        `json:",omitempty"`
	StartRecovery  *repair.Recover `json:",omitempty"`
	FinishRecovery *repair.Recover `json:",omitempty"`
	Settle         *repair.Settle  `json:",omitempty"`
	Compare        *repair.Compare `json:",omitempty"`
	// Rebuild names a pipeline, and Resync a table.
	Rebuild *Step `json:",omitempty"`
	Resync  *Step `json:",omitempty"`
}

// Action is what is done to dead letters, a rebuild or a resync.
type Action string

// The actions. Those that cannot be undone are Retry, Drop and Finish.
const (
	List    Action = "list"
	Retry   Action = "retry"
	Drop    Action = "drop"
	Start   Action = "start"
	Preview Action = "preview"
	Finish  Action = "finish"
	Cancel  Action = "cancel"
)

// Letters is an action on dead letters.
type Letters struct {
	Action Action
	deadletter.Filter
}

// Step is an action on a rebuild or a resync.
type Step struct {
	Action Action
	Name   string
}

// Repaired is what a repair found or did.
type Repaired struct {
	Moves      []repair.Move       `json:",omitempty"`
	Letters    []deadletter.Letter `json:",omitempty"`
	Dropped    int64               `json:",omitempty"`
	Retried    *repair.Retried     `json:",omitempty"`
	Difference *repair.Difference  `json:",omitempty"`
	Resynced   *repair.Resynced    `json:",omitempty"`
	Recovery   *repair.Recovery    `json:",omitempty"`
	Recovered  *repair.Recovered   `json:",omitempty"`
	// Compared comes in a reply of its own for each table.
	Compared *repair.Comparison `json:",omitempty"`
	// Settled counts the rows whose values were unknown.
	Settled int64 `json:",omitempty"`
	// Paused names the pipelines that are paused after the repair.
	Paused []string `json:",omitempty"`
}

var errUnknown = errors.New("the daemon does not know this command; it may be an older ingestd")

func (r *Repair) answer(ctx context.Context, shard *pipeline.Shard, send Receiver) (done Repaired, err error) {
	switch {
	case r.Pause != nil:
		err = shard.Pause(*r.Pause)
	case r.Resume != nil:
		err = shard.Resume(*r.Resume, r.Renamed)
	case r.ResetVersions != nil:
		err = shard.ResetVersions(*r.ResetVersions)
	case r.ResetSink != nil:
		err = shard.ResetSink(*r.ResetSink)
	case r.Skip != nil:
		err = shard.Skip(*r.Skip)
	case r.Reset != nil:
		done.Moves, err = shard.ResetOffsets(ctx, *r.Reset)
	case r.StartRecovery != nil:
		done.Recovery, err = shard.StartRecovery(ctx, *r.StartRecovery)
	case r.FinishRecovery != nil:
		done.Recovered, err = shard.FinishRecovery(ctx, *r.FinishRecovery, send.progress())
	case r.Settle != nil:
		done.Settled, err = shard.Settle(ctx, *r.Settle, send.progress())
	case r.Compare != nil:
		err = shard.CompareUpstream(ctx, *r.Compare, send.progress(), func(c *repair.Comparison) error {
			return send(&Reply{Repaired: Repaired{Compared: c}})
		})
	case r.Letters != nil:
		return r.Letters.answer(ctx, shard, send)
	case r.Rebuild != nil:
		return r.Rebuild.rebuild(ctx, shard, send)
	case r.Resync != nil:
		return r.Resync.resync(ctx, shard, send)
	default:
		err = errUnknown
	}
	if err != nil {
		return done, err
	}
	status, err := shard.Status()
	for _, p := range status.Pipelines {
		if p.State == "paused" {
			done.Paused = append(done.Paused, p.Name)
		}
	}
	return done, err
}

func (l *Letters) answer(ctx context.Context, shard *pipeline.Shard, send Receiver) (done Repaired, err error) {
	switch l.Action {
	case List:
		err = shard.DeadLetters(l.Filter, func(letter *deadletter.Letter) error {
			done.Letters = append(done.Letters, *letter)
			if len(done.Letters) < recordsPerReply {
				return nil
			}
			canceled := ctx.Err()
			err := send(&Reply{Repaired: done})
			done.Letters = nil
			return cmp.Or(canceled, err)
		})
	case Retry:
		done.Retried, err = shard.RetryDeadLetters(ctx, l.Filter, send.progress())
	case Drop:
		done.Dropped, err = shard.DropDeadLetters(ctx, l.Filter)
	default:
		err = errUnknown
	}
	return done, err
}

func (s *Step) rebuild(ctx context.Context, shard *pipeline.Shard, send Receiver) (done Repaired, err error) {
	switch s.Action {
	case Preview:
		done.Difference, err = shard.Rebuild(ctx, s.Name, send.progress())
	case Finish:
		err = shard.SwapRebuilt(ctx, s.Name, send.progress())
	case Cancel:
		err = shard.CancelRebuild(ctx, s.Name)
	default:
		err = errUnknown
	}
	return done, err
}

func (s *Step) resync(ctx context.Context, shard *pipeline.Shard, send Receiver) (done Repaired, err error) {
	switch s.Action {
	case Start:
		err = shard.StartResync(s.Name)
	case Preview, Finish:
		done.Resynced, err = shard.FinishResync(ctx, s.Name, s.Action == Preview, send.progress())
	case Cancel:
		err = shard.CancelResync(s.Name)
	default:
		err = errUnknown
	}
	return done, err
}
