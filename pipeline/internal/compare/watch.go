package compare

import (
	"errors"
	"sync/atomic"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
)

// watch follows a pipeline's events while suspects are confirmed. Only the applier uses it, apart from the counters.
type watch struct {
	// newest is the latest source time of a change to any of the pipeline's tables.
	newest atomic.Int64
	// events counts all events, and advances those that show the connector to be moving through a snapshot or through time.
	events, advances atomic.Int64

	rows   *rowCodec
	covers func(identity []byte) bool
	// states has an entry for each covered identity that has had an event. For a key it lists the digests that its row had before each.
	states map[string][]uint64
	// bytes is the memory of states, and maxBytes its bound.
	bytes, maxBytes int
	// lost says that any row may have changed without a trace here.
	lost bool
	// doubt is why the connector may still have changes from before the suspects were read, or empty. It is set before they are judged.
	doubt    string
	identity []byte
}

// watching calls work while the pipeline's events are watched for the identities that covers accepts.
func (c *comparison) watching(covers func(identity []byte) bool, work func(*watch) error) error {
	w := &watch{rows: newRowCodec(c.Plan), covers: covers, states: map[string][]uint64{}, maxBytes: c.maxBytes / 2}
	if err := c.setObserver(w); err != nil {
		return err
	}
	return errors.Join(work(w), c.setObserver(nil))
}

func (c *comparison) setObserver(o commit.Observer) error {
	return c.Engine.Do(func(tx *commit.Tx) error {
		state, err := tx.ReadPipeline(c.pipeline.ID)
		if err == nil {
			state.Observer = o
		}
		return err
	})
}

// Event implements commit.Observer.
func (w *watch) Event(rows kv.Reader, t *catalog.Table, e *change.Event, sourceTime int64) error {
	w.events.Add(1)
	if e.Snapshot { // its time is the connector's
		w.advances.Add(1)
	} else if sourceTime > w.newest.Load() {
		w.advances.Add(1)
		w.newest.Store(sourceTime)
	}
	if t.ID != w.rows.table.ID || w.lost {
		return nil
	}
	if t.Version != w.rows.table.Version || w.bytes > w.maxBytes {
		w.lost = true
		return nil
	}
	for _, row := range [...]value.Row{e.Row, e.Before, e.Moved} {
		if row == nil {
			continue
		}
		if err := w.touch(rows, row); err != nil {
			return err
		}
	}
	return nil
}

func (w *watch) touch(rows kv.Reader, row value.Row) error {
	w.identity = w.rows.identity(w.identity[:0], row)
	if !w.covers(w.identity) {
		return nil
	}
	states, known := w.states[string(w.identity)]
	if !known {
		w.bytes += listOverhead + len(w.identity)
	}
	if t := w.rows.table; !t.Keyless() {
		stored, err := t.Get(rows, w.identity)
		if err != nil {
			return err
		}
		states = append(states, w.rows.digest(stored))
		w.bytes += 8
	}
	w.states[string(w.identity)] = states
	return nil
}

// Truncation implements commit.Observer.
func (w *watch) Truncation(t *catalog.Table) { w.lost = w.lost || t.ID == w.rows.table.ID }
