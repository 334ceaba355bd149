package pipeline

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
)

func offsetOf(offsets []checkpoint.Offset, p change.Partition) *checkpoint.Offset {
	if i := slices.IndexFunc(offsets, func(o checkpoint.Offset) bool { return o.Partition == p }); i >= 0 {
		return &offsets[i]
	}
	return nil
}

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

// ResetOffsets moves offsets, which may skip events or apply them again, and
// resumes the pipeline. A topic that has been replaced moves whole.
func (s *Shard) ResetOffsets(ctx context.Context, r Reset) (moves []Move, err error) {
	var severed bool
	plan := func(c *config.Pipeline, id uint32) (offsets []checkpoint.Offset, err error) {
		reader := s.newReader(c, "", true, nil)
		defer reader.Close()
		spans, err := reader.Spans(ctx)
		var targets []change.Position
		if err == nil {
			targets, err = r.targets(ctx, reader, spans)
		}
		if err != nil {
			return nil, err
		}
		err = s.read(func(v *view) error {
			_, stored, err := checkpoint.Pipeline(v, id)
			stored = slices.DeleteFunc(stored, isOrigin)
			if offsets, moves = r.moves(id, stored, spans, targets); err == nil && moves == nil {
				err = r.noPartition()
			}
			if c.Exchange != "" && slices.ContainsFunc(stored, func(o checkpoint.Offset) bool {
				to := offsetOf(offsets, o.Partition)
				return o.Topic != c.Exchange && to != nil && !to.Gone && to.Identity == o.Identity && to.Offset < o.Offset
			}) {
				err = fmt.Errorf("the other shards would take the events for repeats, so pipeline %q cannot go back; replace it with one of another name", c.Name)
			}
			moved := slices.DeleteFunc(stored, func(o checkpoint.Offset) bool { return offsetOf(offsets, o.Partition) == nil })
			severed = severs(reader, spans, moved)
			return err
		})
		return offsets, err
	}
	if r.DryRun {
		c, err := s.configuration().Pipeline(r.Pipeline)
		if err == nil {
			_, err = plan(c, s.catalog.Load().Pipeline(c.Name).ID)
		}
		return moves, err
	}
	err = s.repair(r.Pipeline, func(c *config.Pipeline, id uint32) error {
		offsets, err := plan(c, id)
		if err != nil {
			return err
		}
		return s.do(func(b *batch) error {
			state, err := b.pipeline(id)
			if err != nil {
				return err
			}
			for _, o := range offsets {
				*state.offset(o.Partition) = o
			}
			state.SourceTable, state.Severed = "", state.Severed || severed
			if recovering(state.Halt) { // the operator has chosen to go on with the table as it is
				b.endHalt(s.opts.Log.With("pipeline", c.Name), state)
			}
			return nil
		})
	})
	return moves, err
}

// severs reports whether one of the offsets has read from a log that is no longer among the spans.
func severs(reader source.Reader, spans []source.Span, offsets []checkpoint.Offset) bool {
	return slices.ContainsFunc(offsets, func(o checkpoint.Offset) bool {
		return o.Offset > o.Began && !slices.ContainsFunc(spans, func(s source.Span) bool {
			return s.End.Partition == o.Partition && source.Continues(reader, s, o.Position)
		})
	})
}

func (r Reset) noPartition() error {
	return sqlerr.New(sqlerr.UndefinedObject, "pipeline %q reads no such partition; `ingestd status` lists those that it does", r.Pipeline)
}

// targets returns where a move to a time or an offset goes, and nothing for one to either end.
func (r Reset) targets(ctx context.Context, reader source.Reader, spans []source.Span) ([]change.Position, error) {
	switch {
	case !r.Time.IsZero():
		return reader.At(ctx, r.Time)
	case r.Offset == nil:
		return nil, nil
	}
	i := slices.IndexFunc(spans, func(s source.Span) bool { return s.End.Partition == change.Partition{Topic: r.Topic, ID: r.Partition} })
	if i < 0 {
		return nil, r.noPartition()
	}
	to, err := source.Within(reader, spans[i], *r.Offset)
	return []change.Position{to}, err
}

func (r Reset) moves(id uint32, stored []checkpoint.Offset, spans []source.Span, targets []change.Position) (offsets []checkpoint.Offset, moves []Move) {
	inTopic := func(p change.Partition) bool { return r.Topic == "" || p.Topic == r.Topic }
	for _, span := range spans {
		to, from, replaced := span.First, int64(-1), false
		if r.Latest {
			to = span.End
		}
		if i := slices.IndexFunc(targets, func(p change.Position) bool { return p.Partition == to.Partition }); i >= 0 {
			to = targets[i]
		}
		began := span.First.Offset
		if o := offsetOf(stored, to.Partition); o != nil {
			if from, replaced = o.Offset, o.Identity != to.Identity; !replaced {
				began = min(o.Began, to.Offset)
			}
		}
		if inTopic(to.Partition) && (r.Partition < 0 || r.Partition == to.ID || replaced && r.Offset == nil) {
			offsets, moves = append(offsets, checkpoint.Offset{Pipeline: id, Position: to, Began: began}), append(moves, Move{to.Topic, to.ID, from, to.Offset})
		}
	}
	for _, o := range stored {
		if inTopic(o.Partition) && !slices.ContainsFunc(spans, func(s source.Span) bool { return s.End.Partition == o.Partition }) {
			o.Gone = true
			offsets, moves = append(offsets, o), append(moves, Move{o.Topic, o.ID, o.Offset, -1})
		}
	}
	return offsets, moves
}
