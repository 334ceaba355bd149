package repair

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/exchange"
	"github.com/ingestd/ingestd/pipeline/internal/halt"
	"github.com/ingestd/ingestd/pipeline/internal/route"
)

// Reset says where to move a pipeline's offsets.
type Reset struct {
	Pipeline string
	// Topic, unless empty, and Partition, unless negative, choose the partitions.
	Topic     string
	Partition int32
	// Latest moves to the end of what the source holds, instead of its start.
	Latest bool
	// Offset, unless nil, is where to move the one partition instead.
	Offset *int64
	// Time, unless zero, moves to the first messages that the broker took from then on instead.
	Time time.Time
	// DryRun only says what would move.
	DryRun bool
}

// Move is a change of one partition's offset. Either side is -1 for none.
type Move struct {
	Topic     string
	Partition int32
	From, To  int64
}

// newMove describes the change from a stored offset, which may be nil, to another.
func newMove(was *checkpoint.Offset, to checkpoint.Offset) Move {
	move := Move{Topic: to.Topic, Partition: to.ID, From: -1, To: to.Offset}
	if was != nil {
		move.From = was.Offset
	}
	if to.Gone {
		move.To = -1
	}
	return move
}

// resetPlan is the offsets that a Reset stores.
type resetPlan struct {
	offsets []checkpoint.Offset
	moves   []Move
	// severs says that it leaves a topic that has been replaced or is gone.
	severs bool
}

// ResetOffsets moves offsets, which may skip events or apply them again, and
// resumes the pipeline. A topic that has been replaced moves whole.
func (s *Service) ResetOffsets(ctx context.Context, r Reset) ([]Move, error) {
	if r.DryRun {
		c, err := s.consumers.Config().Pipeline(r.Pipeline)
		if err != nil {
			return nil, err
		}
		plan, err := s.planReset(ctx, c, r)
		return plan.moves, err
	}
	var plan resetPlan
	err := s.whileStopped(r.Pipeline, func(p *route.Pipeline) (err error) {
		if plan, err = s.planReset(ctx, p.Config, r); err != nil {
			return err
		}
		return s.editStored(p.ID, func(tx *commit.Tx, state *commit.Pipeline) error {
			tx.SetOffsets(state, plan.offsets)
			state.SourceTable = ""
			state.Severed = state.Severed || plan.severs
			if halt.Recovering(state.Halt) { // the operator has chosen to go on with the table as it is
				halt.End(tx, s.logOf(r.Pipeline), state)
			}
			return nil
		})
	})
	return plan.moves, err
}

func (s *Service) planReset(ctx context.Context, c *config.Pipeline, r Reset) (plan resetPlan, err error) {
	reader := s.consumers.NewReader(c)
	defer reader.Close()
	spans, err := reader.Spans(ctx)
	if err != nil {
		return plan, err
	}
	targets, err := r.targets(ctx, reader, spans)
	if err != nil {
		return plan, err
	}
	_, stored, err := s.progressOf(c.Name)
	if err != nil {
		return plan, err
	}
	stored = slices.DeleteFunc(stored, exchange.IsOrigin)
	plan.offsets = r.offsets(stored, spans, targets)
	if plan.offsets == nil {
		return plan, r.noPartition()
	}
	var left []checkpoint.Offset
	for _, to := range plan.offsets {
		was := offsetOf(stored, to.Partition)
		plan.moves = append(plan.moves, newMove(was, to))
		if was == nil {
			continue
		}
		left = append(left, *was)
		goesBack := !to.Gone && to.Identity == was.Identity && to.Offset < was.Offset
		if goesBack && c.Exchange != "" && to.Topic != c.Exchange {
			return plan, fmt.Errorf("the other shards would take the events for repeats, so pipeline %q cannot go back; replace it with one of another name", c.Name)
		}
	}
	plan.severs = severs(reader, spans, left)
	return plan, nil
}

// spanOf returns that of a partition, or nil if the source does not have it.
func spanOf(spans []source.Span, p change.Partition) *source.Span {
	if i := slices.IndexFunc(spans, func(s source.Span) bool { return s.End.Partition == p }); i >= 0 {
		return &spans[i]
	}
	return nil
}

// severs reports whether one of the offsets has read from a partition that the source has since replaced or dropped.
func severs(reader source.Reader, spans []source.Span, offsets []checkpoint.Offset) bool {
	return slices.ContainsFunc(offsets, func(o checkpoint.Offset) bool {
		span := spanOf(spans, o.Partition)
		return o.Offset > o.Began && (span == nil || !reader.Continues(*span, o.Position))
	})
}

func (r Reset) noPartition() error {
	return sqlerr.New(sqlerr.UndefinedObject, "pipeline %q reads no such partition; `ingestd status` lists those that it does", r.Pipeline)
}

// targets returns where a move to a time or an offset goes, and nothing for one to either end.
func (r Reset) targets(ctx context.Context, reader source.Reader, spans []source.Span) ([]change.Position, error) {
	if !r.Time.IsZero() {
		return reader.At(ctx, r.Time)
	}
	if r.Offset == nil {
		return nil, nil
	}
	span := spanOf(spans, change.Partition{Topic: r.Topic, ID: r.Partition})
	if span == nil {
		return nil, r.noPartition()
	}
	to, err := reader.PositionAt(*span, *r.Offset)
	return []change.Position{to}, err
}

// offsets returns the new offsets of the partitions that the reset chooses.
func (r Reset) offsets(stored []checkpoint.Offset, spans []source.Span, targets []change.Position) (offsets []checkpoint.Offset) {
	inTopic := func(p change.Partition) bool { return r.Topic == "" || p.Topic == r.Topic }
	for _, span := range spans {
		to := checkpoint.Offset{Position: r.position(span, targets), Began: span.First.Offset}
		was := offsetOf(stored, to.Partition)
		replaced := was != nil && was.Identity != to.Identity
		if was != nil && !replaced {
			to.Began = min(was.Began, to.Offset)
		}
		if inTopic(to.Partition) && (r.Partition < 0 || r.Partition == to.ID || replaced && r.Offset == nil) {
			offsets = append(offsets, to)
		}
	}
	for _, o := range stored {
		if inTopic(o.Partition) && spanOf(spans, o.Partition) == nil {
			o.Gone = true
			offsets = append(offsets, o)
		}
	}
	return offsets
}

// position returns where the reset goes in one partition.
func (r Reset) position(span source.Span, targets []change.Position) change.Position {
	if i := slices.IndexFunc(targets, func(p change.Position) bool { return p.Partition == span.End.Partition }); i >= 0 {
		return targets[i]
	}
	if r.Latest {
		return span.End
	}
	return span.First
}
