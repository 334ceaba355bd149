package apply

import (
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
)

// A change of the catalog ends its transaction, so it cannot be made in the middle of a message. A message that
// needs one asks for it and waits. The writer's caller makes the change, and then tries the message again.

// require has the current message wait for a change, which is made of the catalog that it has seen.
func (w *Writer) require(change *catalog.Change) error {
	w.required = change
	w.requiredOf = w.tx.Catalog()
	return commit.ErrWait
}

// requireDrift has the current message wait until its table has a drift.
func (w *Writer) requireDrift(d catalog.Drift) error {
	c := w.tx.Catalog()
	d.Table = w.target.table.ID
	if known := c.DriftOf(w.target.table); known != nil && (!d.Mend || *known == d) {
		return nil
	}
	return w.require(c.StartDrift(d))
}

// ChangeCatalog makes the change that a message waits for, if there is one. It must be the last that a job or a step does.
func (w *Writer) ChangeCatalog(tx *commit.Tx) (changed bool, err error) {
	change, of := w.required, w.requiredOf
	w.required = nil
	w.requiredOf = nil
	if change == nil || of != tx.Catalog() { // the message will ask again
		return false, nil
	}
	return true, tx.ChangeCatalog(change)
}

// Stalled reports whether a message waits for a change of the catalog or for a backfill, and so not for its source.
func (w *Writer) Stalled(state *commit.State) bool {
	return w.required != nil || w.AwaitsBackfill(state)
}

// AwaitsBackfill reports whether a message waits for a backfill.
func (w *Writer) AwaitsBackfill(state *commit.State) bool {
	return w.awaitedBackfill == state.Catalog()
}
