package consume

import (
	"errors"
	"fmt"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/operators/dedup"
	"github.com/ingestd/ingestd/pipeline/internal/apply"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/decode"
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
		case unit.Transaction != nil:
			err = c.applyTransaction(tx, unit.Transaction)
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
	span := unit.Span
	next, err := c.applySpan(tx, span, mode)
	if err != nil {
		return err
	}
	c.sequencer.Advance(span, next, c.now())
	if next == len(span.Batch.Messages) {
		c.finishBatch(tx, span.Batch.Summary())
	}
	return nil
}

// largeTransaction is the number of messages from which a source transaction looks its rows up in batches, and deduplication's history is written as it goes.
const largeTransaction = 4096

// applyTransaction applies all of a source transaction, or none of it.
func (c *cursor) applyTransaction(tx *commit.Tx, whole *sequence.Transaction) error {
	isLarge := whole.Messages >= largeTransaction
	if isLarge {
		tx.Dedup().Flush()
	}
	err := tx.Atomic(func() error {
		if isLarge {
			tx.OnRollback(tx.Dedup().Forget)
		}
		if err := c.applySpans(tx, whole, isLarge); err != nil {
			return err
		}
		tx.Dedup().Put(c.transactionKey(whole.ID), dedup.Record{Expires: true})
		return nil
	})
	if err != nil {
		return err
	}
	whole.Advance(c.now(), func(batch decode.Summary) { c.finishBatch(tx, batch) })
	if c.awaitsTransaction {
		c.awaitsTransaction = false
		tx.AfterCommit(func() { c.log.Warn("the transaction is complete", "event", "transaction_completed") })
	}
	return nil
}

func (c *cursor) applySpans(tx *commit.Tx, whole *sequence.Transaction, isLarge bool) error {
	unflushed := 0
	for span, err := range whole.Spans() {
		if err == nil && isLarge && span.From == 0 {
			err = c.dispatcher.prefetcher.Prefetch(tx, []apply.Pending{{Batch: span.Batch}})
		}
		if err != nil {
			return err
		}
		next, err := c.applySpan(tx, span, apply.InTransaction)
		switch {
		case err != nil:
			return err
		case next < span.To && c.stalled(tx):
			return commit.ErrWait
		case next < span.To:
			return fmt.Errorf("a message of a source transaction had to wait, at offset %d of %q", span.Batch.Messages[next].Offset, span.Batch.End.Topic)
		}
		unflushed += span.To - span.From
		if isLarge && unflushed >= largeTransaction {
			tx.Dedup().Flush()
			unflushed = 0
		}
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
