package pipeline

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/source"
)

// Retried is the outcome of retrying dead letters.
type Retried struct {
	// Applied counts those that changed a table, Skipped those that rightly did not, and Failed those that stay.
	Applied, Skipped, Failed int64
}

// The most letters that one job retries, and about the most of their bytes.
const (
	lettersPerJob     = 256
	letterBytesPerJob = 4 << 20
)

// letter is a dead letter on its way to the applier again.
type letter struct {
	// gone is the change that deletes it.
	gone change.Row
	// delivery is nil if its message cannot be had, for the reason in fault.
	delivery *delivery
	fault    error
	// setAside says that the operator skipped it, which a rebuild must still see if it fails again.
	setAside bool
}

// RetryDeadLetters applies a pipeline's dead letters under its present rule, oldest
// first. Each is deleted together with its effect, or stays with its new error.
func (s *Shard) RetryDeadLetters(ctx context.Context, which Letters, report Reporter) (*Retried, error) {
	outcome := new(Retried)
	return outcome, s.repair(which.Pipeline, func(c *config.Pipeline, _ uint32) error {
		if t := s.Catalog().Table(c.Table); t != nil && t.Moves() {
			return fmt.Errorf("a row of table %q can be on any shard, and a letter is on one, so it cannot be retried; send the event again, and drop the letter", t.Name)
		}
		f := s.newFeed(s.config, c, s.catalog.Load().Pipeline(c.Name), true, hclog.NewNullLogger())
		f.retries = true
		f.starved = true // nothing else will come
		if err := f.awaitRoute(ctx); err != nil {
			return err
		}
		tables, decoder := newMirror(f), f.newDecoder()
		var letters []letter
		held := 0
		flush := func() error {
			for held = 0; len(letters) > 0; {
				err := s.do(func(b *batch) (err error) {
					letters, err = b.retryAll(f, letters, outcome)
					return err
				})
				if err = cmp.Or(err, ctx.Err()); err != nil {
					return err
				}
			}
			report("retrying", outcome.Applied+outcome.Skipped+outcome.Failed, 0)
			return nil
		}
		err := s.read(func(v *view) error {
			return eachLetter(v, v.catalog, func(l *DeadLetter, gone change.Row) error {
				if !which.has(l) {
					return nil
				}
				gone.OldKey, gone.Old = bytes.Clone(gone.OldKey), bytes.Clone(gone.Old)
				next := letter{gone: gone, setAside: l.setAside()}
				m, err := storedMessage(l, gone.Old)
				if m == nil {
					m, err = f.fetch(ctx, v, l)
				}
				if next.fault = err; err == nil {
					chunk := &source.Chunk{Messages: []change.Message{*m}, End: change.Position{Partition: change.Partition{Topic: l.Topic, ID: l.Partition}}}
					if next.delivery, err = f.prepare(ctx, chunk, tables); err != nil {
						return err
					}
					decoder.decode(chunk, next.delivery)
					held += next.delivery.bytes
				}
				if letters, held = append(letters, next), held+len(gone.Old); len(letters) < lettersPerJob && held < letterBytesPerJob {
					return ctx.Err()
				}
				return flush()
			})
		})
		return cmp.Or(err, flush())
	})
}

// fetch reads the message of a letter from the source again.
func (f *feed) fetch(ctx context.Context, v *view, l *DeadLetter) (*change.Message, error) {
	_, offsets, err := checkpoint.Pipeline(v, f.id)
	if err != nil {
		return nil, err
	}
	var stored []change.Position
	var in *change.Partition
	for _, o := range offsets {
		if o.ID == l.Partition && (o.Topic == l.Topic || f.config.Source.Kind == config.NATS) {
			in, o.Offset, o.ResumeToken = &o.Partition, l.Offset, 0
		}
		stored = append(stored, o.Position)
	}
	reader := f.shard.newReader(f.config, "", true, nil)
	defer reader.Close()
	for _, err = reader.Start(ctx, stored); err == nil && in != nil; {
		var chunk *source.Chunk
		if chunk, err = reader.Read(ctx); err == nil && chunk.End.Partition == *in && len(chunk.Messages) > 0 {
			if chunk.Messages[0].Offset == l.Offset {
				return &chunk.Messages[0], nil
			}
			break
		}
	}
	if err == nil || errors.Is(err, io.EOF) {
		err = errors.New("it no longer has it")
	}
	return nil, fmt.Errorf("the message is withheld, and cannot be read from the source again: %w", err)
}

// retryAll returns the letters that the batch has no room for, or that must wait for a truncate.
func (b *batch) retryAll(f *feed, letters []letter, outcome *Retried) ([]letter, error) {
	state, err := b.pipeline(f.id)
	if err == nil {
		b.dedup.Start(f.markers, state.hasApplied())
	}
	b.bind(context.Background())
	for first := true; len(letters) > 0 && err == nil && (first || !b.full()); letters, first = letters[1:], false {
		if err = b.retry(letters[0], state, outcome); errors.Is(err, errHeld) {
			return letters, nil
		}
	}
	return letters, err
}

func (b *batch) retry(l letter, state *pipelineState, outcome *Retried) error {
	if now, err := l.gone.Table.Get(b, l.gone.OldKey); !bytes.Equal(now, l.gone.Old) {
		return err // a statement has deleted or changed it since
	}
	b.Savepoint()
	totals, fault := state.Totals, l.fault
	if d := l.delivery; d != nil {
		if fault = d.faultOf(0); d.truncates != nil {
			fault = errors.New("a truncate cannot be retried, as it would take later rows too; resync the table instead")
		}
		if fault == nil {
			if fault = b.events(d, state); fault != nil && !isEventError(fault) && !halts(fault) {
				state.Totals = totals
				b.Rollback()
				return fault
			}
		}
	}
	changed := state.Inserts+state.Upserts+state.Deletes > totals.Inserts+totals.Upserts+totals.Deletes
	state.Events, state.Skipped = totals.Events, totals.Skipped // it has been counted as a dead letter
	switch {
	case fault != nil:
		b.Rollback()
		state.Totals = totals
		if outcome.Failed++; l.setAside {
			fault = skipped{fault}
		}
		return b.Apply(amendLetter(l.gone, letterError, new(message).describe(fault)))
	case changed:
		outcome.Applied++
	default:
		outcome.Skipped++
	}
	return b.Apply(&l.gone)
}
