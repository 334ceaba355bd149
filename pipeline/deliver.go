package pipeline

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/operators/dedup"
)

// startFeed commits where a pipeline starts to read.
func (b *batch) startFeed(f *feed, positions []change.Position, ends map[change.Partition]int64) error {
	state, err := b.pipeline(f.id)
	if err != nil {
		return err
	}
	b.dedup.Start(f.markers, state.hasApplied())
	state.feed, f.behind, f.state = f, ends, state
	if state.Truncating != nil {
		b.setSweeps(append(slices.Clip(b.sweeps), *state.Truncating))
		state.Truncating = nil
	}
	// The counts of clauses start again with each rule that has another text.
	if digest := xxhash.Sum64String(f.config.Rule); f.config.Rule == "" {
		state.Rule, state.Clauses = 0, nil
	} else if digest != state.Rule || len(state.Clauses) != len(f.route.plan.Write.Clauses) {
		state.Rule, state.Clauses = digest, make([]int64, len(f.route.plan.Write.Clauses))
	}
	b.afterLanding(func() { f.update(func(l *liveState) { l.state = catchingUp }) })
	for _, p := range positions {
		if state.offsets[p.Partition] == nil {
			state.offset(p.Partition).Began = p.Offset
		}
		state.offset(p.Partition).Position = p
		b.noteReached(f, state, p)
	}
	b.noteReached(f, state, change.Position{})
	return nil
}

// noteReached says when a pipeline has reached all the end offsets that it saw at its start.
func (b *batch) noteReached(f *feed, state *pipelineState, p change.Position) {
	if end, ok := f.behind[p.Partition]; ok && p.Offset >= end {
		delete(f.behind, p.Partition)
	}
	if f.behind != nil && len(f.behind) == 0 {
		f.behind = nil
		if len(f.stopped) > 0 {
			return
		}
		b.resume(f, state)
		b.afterLanding(func() {
			f.update(func(l *liveState) { l.state = running })
			f.shard.caughtUp.Store(f.id, true)
			f.log.Info("the pipeline has caught up", "event", "caught_up")
		})
	}
}

// warmMessages is how far the applier looks ahead for rows to bring into the processor's cache.
const warmMessages = 64

// deliver applies a delivery, or holds it, unless the batch is full first. An error is the shard's, not an event's.
func (b *batch) deliver(d *delivery) (taken bool, err error) {
	f := d.feed
	f.movedAt = b.shard.opts.Now()
	switch {
	case d.reached != nil:
		f.draining = d.reached
		b.watch(f)
		return true, nil
	case d.last:
		if f.ending = d; d.err != nil { // it may have failed before its start
			f.state, err = b.pipeline(f.id)
		}
		b.watch(f)
		return true, err
	case f.halted:
		return true, nil
	case f.lanes[d.end.Partition] == nil && f.config.TransactionTopic == "":
		if finished, err := b.run(d, len(d.messages), false); finished || err != nil || f.halted {
			return true, err
		}
		if b.cut {
			return false, nil
		}
	}
	b.hold(d)
	return true, nil
}

// run applies up to n of a delivery's messages, and stops early at one that has to
// wait or halts, or when the batch is full. With repeat they are only counted.
func (b *batch) run(d *delivery, n int, repeat bool) (finished bool, err error) {
	f := d.feed
	if f.stopped[d.end.Partition] {
		return true, nil
	}
	state, err := b.pipeline(f.id)
	if err != nil {
		return false, err
	}
	offset := state.offset(d.end.Partition)
	offset.Identity = d.end.Identity
	b.bind(context.Background())
	for ; d.applied < len(d.messages); d.applied, n = d.applied+1, n-1 {
		if n == 0 || !b.atomic && b.spent() {
			return false, nil
		}
		if d.applied%warmMessages == 0 {
			b.writes.Warm(d.appendKeys(b.keys[:0], warmMessages, nil, b.dedup))
		}
		switch err := b.message(d, state, offset, repeat); {
		case errors.Is(err, errHeld) || f.halted:
			return false, nil
		case err != nil || f.stopped[d.end.Partition]:
			return true, err
		}
		b.messages++
	}
	if offset.Position = d.end; d.relayed != nil {
		offset.DeletedKey, state.Events, state.Skipped = d.relayed.deleted, state.Events+d.relayed.repeats, state.Skipped+d.relayed.repeats
	}
	b.noteReached(f, state, d.end)
	if len(d.messages) > 0 {
		f.update(func(l *liveState) { l.lastEvent, l.messageTime = b.shard.opts.Now(), d.time })
	}
	return true, nil
}

// message applies the delivery's next message whole, or makes it a dead letter, or halts on it.
func (b *batch) message(d *delivery, state *pipelineState, offset *checkpoint.Offset, repeat bool) error {
	f, m := d.feed, &d.messages[d.applied]
	fault, table := d.faultOf(d.applied), d.names[m.table]
	if table != state.SourceTable && table != "" && state.SourceTable != "" && f.config.SourceTable == "" && f.until == nil && !errors.As(fault, new(skipped)) {
		fault = stopError{fmt.Errorf("the event is from source table %q, but the pipeline has been reading %q, and will not mix them; "+
			"give it source_table or a mirror block, or if the table was renamed, run `ingestd resume --renamed`", table, state.SourceTable)}
	}
	totals := state.Totals
	switch {
	case repeat || m.tombstone && m.keyHash == offset.DeletedKey: // it says only what was said before
		fault = nil
		state.Events, state.Skipped = state.Events+1, state.Skipped+1
	case fault == nil:
		if !b.atomic { // there the savepoint is the transaction's
			b.Savepoint()
		}
		if fault = b.events(d, state); fault != nil && !b.atomic {
			b.Rollback()
			state.Totals = totals
		}
		switch {
		case sqlerr.CodeOf(fault) == sqlerr.NotReady: // it is not the event that is at fault
			fault = stopError{fault}
		case fault != nil && !isEventError(fault) && !halts(fault):
			return fault
		}
	}
	switch {
	case fault == nil:
		if state.SourceTable == "" && f.config.Mirror == nil && f.config.SourceTable == "" {
			state.SourceTable = table
		}
	case errors.As(fault, new(tableError)) && f.config.TransactionTopic == "":
		b.stopPartition(d, state, fault)
		return nil
	case errors.As(fault, new(*source.LostError)):
		b.haltFeed(f, fault)
		return nil
	case d.whole[d.applied] == nil || halts(fault):
		b.halt(f, state, d.haltOn(fault))
		return nil
	case f.overLimit(fault):
		h := d.haltOn(fmt.Errorf("max_dead_letters allows %d within %s, and this would be one more: %w", f.config.MaxDeadLetters, f.config.MaxDeadLettersWithin, fault))
		h.Remedy = f.command("resume")
		b.halt(f, state, h)
		return nil
	default:
		if err := b.deadLetter(d, fault); err != nil {
			return err
		}
		state.Events, state.DeadLetters = state.Events+1, state.DeadLetters+1
	}
	if h := state.Halt; h != nil && (h.In == nil || *h.In == offset.Partition && m.offset >= h.Offset) {
		b.resume(f, state)
	}
	offset.Offset, offset.ResumeToken, offset.DeletedKey = m.next, m.mark, 0
	if m.deletes && !m.tombstone {
		offset.DeletedKey = m.keyHash
	}
	for len(offset.Skips) > 0 && offset.Skips[0] <= m.offset {
		offset.Skips = offset.Skips[1:]
	}
	return nil
}

// halts reports whether an error stops a pipeline or one of its tables, whatever on_error says.
func halts(err error) bool {
	return errors.As(err, new(stopError)) || errors.As(err, new(tableError)) || errors.As(err, new(*source.LostError))
}

// events runs the rule for each event of the delivery's next message.
func (b *batch) events(d *delivery, state *pipelineState) error {
	f, r := d.feed, d.route(d.applied)
	truncates := d.truncates[d.applied]
	if truncates && r.plan == nil {
		r = b.lateRoute(d)
	}
	if r.plan != nil {
		if err := b.follow(f, r); err != nil {
			return stopError{err}
		}
		if b.awaitsSweep(r.tables) {
			return errHeld
		}
	}
	first, end := d.eventsBefore(d.applied), int(d.messages[d.applied].eventsEnd)
	if first == end && !truncates {
		state.Events, state.Skipped = state.Events+1, state.Skipped+1
		return nil
	}
	admitted, err := b.admit(d, r, first)
	if err != nil {
		return err
	}
	if truncates {
		applied := false
		if admitted && !b.current.Repeated() {
			applied, err = b.truncate(d, r, state)
		}
		if state.Events++; !applied {
			state.Skipped++
		}
		return err
	}
	m := &d.messages[d.applied]
	b.origin, b.clauses = change.Origin{Topic: d.names[m.topic], Partition: d.end.ID, Offset: m.offset}, append(b.clauses[:0], state.Clauses...)
	for i := first; i < end; i++ {
		changes, err := b.applyEvent(d, r, i, admitted, state)
		if err != nil {
			return err
		}
		state.Events++
		state.Inserts += changes.Inserts
		state.Upserts += changes.Updates
		state.Deletes += changes.Deletes
		if changes == (exec.Changes{}) {
			state.Skipped++
		}
	}
	copy(state.Clauses, b.clauses)
	b.noteFailover(d)
	return nil
}

// applyEvent runs the rule for an event, unless it is late or its message was not admitted.
func (b *batch) applyEvent(d *delivery, r *route, i int, admitted bool, state *pipelineState) (changes exec.Changes, err error) {
	f, e, check := d.feed, &b.event, &b.check
	hint := d.event(i, e, check)
	if r.format.Version != r.table.Version && !r.format.Rule { // a mirror has extended the table since
		for _, row := range []*value.Row{&e.Row, &e.Before, &e.Moved} {
			if *row != nil {
				*row = r.table.Current(*row)
			}
		}
	}
	if e.KeyRow != nil && b.current.DeletesHaveOnlyKeys() {
		e.Row = e.KeyRow
	}
	if r.resync != nil && e.Op != change.Delete {
		b.markSeen(r, e)
	}
	check.Apply = admitted
	if admitted && r.dedup.Key != nil {
		check.Row, check.Op = e.Row, e.Op
		check.Moves = r.dedup.Column != dedup.BySource && e.Op != change.Delete && b.mayChangeKey(r, e, state)
		if r.dedup.InRow {
			check.RowKey, _ = exec.CutKey(hint.Keys)
		}
		if err := b.dedup.Compare(&r.dedup, &b.current, check); err != nil {
			return changes, err
		}
	}
	b.noteUnversioned(f, r, e)
	b.noteSkipped(d, !check.Apply)
	if check.Apply && e.Op == change.Delete {
		if wanted, err := wantsDelete(f.config, r); !wanted {
			return changes, err
		}
	}
	if b.mayChangeKey(r, e, state) {
		return b.changeKey(d, r, hint, state)
	}
	if !check.Apply {
		return changes, nil
	}
	return b.runRule(r, e, hint, check)
}

// runRule applies an event that has passed its version check, and fires its triggers.
func (b *batch) runRule(r *route, e *change.Event, hint exec.Hint, check *dedup.Check) (exec.Changes, error) {
	versioned := r.dedup.Key != nil
	if versioned {
		b.SetTrailer(r.table, b.dedup.Trailer(&r.dedup, check))
		hint.Stored = check.Stored
	}
	changes, err := r.rule.Apply(e, hint)
	b.SetTrailer(nil, nil)
	if err != nil {
		return changes, err
	}
	if versioned {
		b.dedup.Commit(&r.dedup, check, r.dedup.InRow && changes.Inserts+changes.Updates > 0, b.catalog.Pipelines)
	}
	for clause := range b.clauses {
		b.clauses[clause] += r.rule.Clauses()[clause]
	}
	return changes, b.FireTriggers()
}

// wantsDelete reports whether a delete is to reach the rule.
func wantsDelete(c *config.Pipeline, r *route) (bool, error) {
	const choices = `on_delete = "ignore" to pass over deletes, or "apply" to run the rule for them`
	switch {
	case c.OnDelete == "stop":
		return false, stopError{errors.New(`the event is a delete, and on_delete is "stop"; skip it, or set ` + choices)}
	case c.OnDelete == "" && c.Rule != "" && !r.plan.ReadsOp:
		return false, stopError{errors.New("the event is a delete, and the rule never reads _op, so it would take it for one more row; test _op in the rule, or set " + choices)}
	}
	return c.OnDelete != "ignore", nil
}

// endFeed ends a feed whose last delivery has come.
func (b *batch) endFeed(f *feed) {
	if f.ended = true; f.ending.err != nil {
		b.haltFeed(f, f.ending.err)
	}
	if f.nudge != nil {
		f.nudge.Stop()
	}
	troubled := f.halted || len(f.stopped) > 0
	b.afterLanding(func() {
		if !troubled {
			f.update(func(l *liveState) { l.state = stopped })
		}
		close(f.drained)
	})
}
