package pipeline

import (
	"context"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/catalog"
)

// mayFill reports whether there is something to fill, and disk space for it.
func (a *applier) mayFill() bool { return a.fills != nil && a.shard.intake.causes()[lowDisk] == "" }

// fill takes one chunk of rows into an index or a join index. Each batch takes
// one, so a fill and the pipelines never keep each other waiting for long.
func (b *batch) fill(f catalog.Backfill) error {
	b.bind(context.Background())
	b.Savepoint()
	rows, done, err := b.Backfill(f, b.shard.budget.batch/32)
	log := b.shard.opts.Log.With("table", f.Table.Name)
	if f.Index != nil {
		log = log.With("index", f.Index.Name)
	}
	size, now := b.sizes[f.From.ID], b.shard.opts.Now()
	if b.filling != f.Keyspace() {
		b.filling, b.fillToldAt = f.Keyspace(), now
		log.Info("a fill is under way", "event", "fill_started", "total", size.Rows+size.Blind)
	}
	switch {
	case isEventError(err):
		b.Rollback()
		b.told = append(b.told, func() {
			log.Error("a fill has failed, and what it was filling is left out until the next start or reload", "event", "fill_failed", "error", err.Error())
		})
	case err != nil:
		return err
	case done:
		b.told = append(b.told, func() { log.Info("a fill is done", "event", "fill_done", "rows", rows) })
	default:
		if now.Sub(b.fillToldAt) >= progressEvery {
			b.fillToldAt = now
			log.Info("a fill goes on", "event", "fill_progress", "rows", rows, "total", size.Rows+size.Blind)
		}
		return nil
	}
	return b.changeCatalog(b.catalog.Backfilled(f, err))
}

// BackfillStatus is the state of an index, or with no Index a join index, that is not complete.
type BackfillStatus struct {
	Table string `json:"table"`
	Index string `json:"index,omitempty"`
	// Rows of about Total have been read.
	Rows  int64 `json:"rows"`
	Total int64 `json:"total"`
	// Error is why it failed, or empty while it goes on.
	Error string `json:"error,omitempty"`
}

func fillStatus(v *view) ([]BackfillStatus, error) {
	sizes, err := checkpoint.Sizes(v)
	if err != nil {
		return nil, err
	}
	all := []BackfillStatus{}
	for _, f := range v.catalog.Backfills() {
		cursor, err := checkpoint.ReadCursor(v, f.Keyspace())
		if err != nil {
			return nil, err
		}
		status := BackfillStatus{Table: f.Table.Name, Rows: cursor.Rows, Total: sizes[f.From.ID].Rows + sizes[f.From.ID].Blind}
		if f.Index != nil {
			status.Index = f.Index.Name
		}
		all = append(all, status)
	}
	for _, f := range v.catalog.Failures {
		all = append(all, BackfillStatus{Table: f.Table, Index: f.Index, Error: f.Error})
	}
	return all, nil
}
