package consume

import (
	"errors"
	"fmt"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/operators/dedup"
	"github.com/ingestd/ingestd/pipeline/internal/apply"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/sequence"
)

// applyBuffered applies the units that the sequencer gives, until it has none or the transaction is full.
func (c *cursor) applyBuffered(tx *commit.Tx) error {
	if c.sequencer.Empty() {
		return nil
	}
	facts := c.facts(tx)
	if c.dispatcher.quota.exhausted || c.stalled(tx) {
		c.sequencer.Postpone(facts.Now)
	}
	c.sequencer.Retry()
	for c.phase == applying && c.dispatcher.quota.hasRoom(tx) {
		facts.Stalled = c.stalled(tx)
		unit, err := c.sequencer.Next(facts)
		switch {
		case err != nil:
			return err
		case unit == nil:
			c.checkIncomplete(tx, facts)
			return nil
		case unit.Transaction != 0:
			err = c.applyTransaction(tx, unit)
		default:
			err = c.applyUnit(tx, unit)
		}
		if errors.Is(err, commit.ErrWait) {
			return nil
		}
		if err := c.haltIfAsked(tx, err); err != nil {
			return err
		}
	}
	return nil
}

// stalled reports whether buffered messages may be waiting for the applier's own work.
func (c *cursor) stalled(tx *commit.Tx) bool {
	return len(tx.Truncations()) > 0 || c.writer != nil && c.writer.Stalled(tx.State)
}

func (c *cursor) facts(tx *commit.Tx) *sequence.Facts {
	return &sequence.Facts{
		Now:       c.now(),
		Exhausted: c.end != nil && c.end.cause == exhausted,
		Ends:      c.reader.Ends,
		Reached: func(partition change.Partition, end int64) bool {
			o := c.state.Offset(partition)
			return c.haltedPartitions[partition] || o != nil && o.Offset >= end
		},
		Applied: func(transaction uint64) (bool, error) {
			_, found, err := tx.Dedup().Get(c.transactionKey(transaction))
			return found, err
		},
	}
}

// transactionKey returns the key of the record that says that a source transaction has been applied.
func (c *cursor) transactionKey(transaction uint64) []byte {
	return dedup.AppendKey(nil, c.Pipeline.Versions, dedup.KindTransaction, int64(transaction))
}

// applyUnit applies one span as far as it goes.
func (c *cursor) applyUnit(tx *commit.Tx, unit *sequence.Unit) error {
	mode := apply.MayWait
	if unit.NoWait {
		mode = apply.NoWait
	}
	span := unit.Spans[0]
	next, err := c.applySpan(tx, span, mode)
	if err != nil {
		return err
	}
	c.pass(tx, span, next)
	return nil
}

// pass tells the sequencer how far a span has been applied.
func (c *cursor) pass(tx *commit.Tx, span sequence.Span, next int) {
	c.sequencer.Advance(span, next, c.now())
	if next == len(span.Batch.Messages) {
		c.finishBatch(tx, span.Batch)
	}
}

// applyTransaction applies all of a source transaction, or none of it.
func (c *cursor) applyTransaction(tx *commit.Tx, unit *sequence.Unit) error {
	err := tx.Atomic(func() error {
		for _, span := range unit.Spans {
			next, err := c.applySpan(tx, span, apply.InTransaction)
			if err != nil {
				return err
			}
			if next < span.To && c.stalled(tx) {
				return commit.ErrWait
			}
			if next < span.To {
				return fmt.Errorf("a message of a source transaction had to wait, at offset %d of %q", span.Batch.Messages[next].Offset, span.Batch.End.Topic)
			}
		}
		tx.Dedup().Put(c.transactionKey(unit.Transaction), dedup.Record{Expires: true})
		return nil
	})
	if err != nil {
		return err
	}
	for _, span := range unit.Spans {
		c.pass(tx, span, span.To)
	}
	if c.awaitsTransaction {
		c.awaitsTransaction = false
		tx.AfterCommit(func() { c.log.Warn("the transaction is complete", "event", "transaction_completed") })
	}
	return nil
}

// checkIncomplete says so when a source transaction stays incomplete, and halts if it always will.
func (c *cursor) checkIncomplete(tx *commit.Tx, facts *sequence.Facts) {
	if c.config.TransactionTopic == "" || facts.Stalled || c.sequencer.Empty() || !c.sequencer.TimedOut(facts) {
		return
	}
	switch err := c.sequencer.CheckOrphans(); {
	case err != nil:
		c.haltOnSource(tx, err)
	case c.throttled && c.bounded:
		c.haltOnSource(tx, errors.New("a transaction stays incomplete, and no more can be read while it waits; check that the transaction topic has the ends of all the events in the others"))
	case !c.awaitsTransaction:
		c.awaitsTransaction = true
		tx.AfterCommit(func() {
			c.log.Warn("a transaction is incomplete, and all that follows it waits", "event", "transaction_waiting")
		})
	}
}
