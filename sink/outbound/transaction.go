package outbound

import (
	"bytes"
	"context"
	"encoding/hex"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/value"
)

const (
	// pageBytes is about how much a transaction holds before it hands its pages to the writers.
	pageBytes = 1 << 20
	// valueBytes is the memory of a decoded value, besides its text.
	valueBytes = 32
)

// transaction is one transaction of a sink. It turns row changes into what the sink asked for, and partitions them among its writers.
type transaction struct {
	sink    Sink
	table   *Table
	terms   Terms
	replace bool
	writers []Writer
	// pages has the changes that each writer has yet to be given, and pagedBytes is their size.
	pages      [][]Change
	pagedBytes int

	// bytes is the size of all the rows so far, and sequence the number of the last change.
	bytes    int
	sequence int64

	cells []value.Cell
	key   []byte
}

// begin starts a transaction whose changes are numbered on from sequence.
func begin(ctx context.Context, sink Sink, t *Table, terms Terms, sequence int64, replace bool) (*transaction, error) {
	writers, err := sink.Begin(ctx, replace)
	if err != nil {
		return nil, err
	}
	if replace {
		sequence++ // the number of the clearing
	}
	if terms.Layout.Inserts == nil {
		terms.Layout.Inserts = t.Key
	}
	if terms.Layout.Updates == nil {
		terms.Layout.Updates = t.Key
	}
	return &transaction{sink: sink, table: t, terms: terms, replace: replace, writers: writers, pages: make([][]Change, len(writers)), sequence: sequence}, nil
}

// add takes a change between two stored rows, either of which may be nil. It keeps neither.
func (tx *transaction) add(ctx context.Context, before, after value.Row) error {
	was, now, layout := tx.values(before), tx.values(after), tx.terms.Layout
	differ := func(columns []int) bool {
		return slices.ContainsFunc(columns, func(at int) bool { return value.Compare(was[at], now[at]) != 0 })
	}
	switch {
	case was == nil:
		tx.route(Change{Op: change.Insert, New: now, Snapshot: tx.replace}, now, layout.Inserts)
	case now == nil:
		tx.route(Change{Op: change.Delete, Old: was}, was, layout.Updates)
	case tx.terms.DeleteInsert || differ(tx.table.Key) || differ(layout.Inserts) || differ(layout.Updates):
		tx.route(Change{Op: change.Delete, Old: was, FromUpdate: true}, was, layout.Updates)
		tx.route(Change{Op: change.Insert, New: now, FromUpdate: true}, now, layout.Inserts)
	default:
		tx.route(Change{Op: change.Update, Old: was, New: now}, was, layout.Updates)
	}
	size := len(before) + len(after) + valueBytes*(len(was)+len(now))
	tx.bytes += size
	tx.pagedBytes += size
	if tx.pagedBytes < pageBytes {
		return nil
	}
	return tx.storePages(ctx)
}

func (tx *transaction) values(row value.Row) []value.Value {
	if row == nil {
		return nil
	}
	t := tx.table.stored
	tx.cells = t.Current(bytes.Clone(row)).Cells(tx.cells[:0])
	values := make([]value.Value, 0, len(tx.table.Columns))
	for at, c := range t.Visible() {
		values = append(values, tx.cells[at].Value(c.Type.Kind))
	}
	if hasRowKey := len(values) < len(tx.table.Columns); hasRowKey {
		tx.key = t.AppendKey(tx.key[:0], tx.cells)
		_, key := kv.Cut(tx.key)
		values = append(values, value.NewText(hex.EncodeToString(key)))
	}
	return values
}

// route numbers a change and adds it to a writer's page. It hashes the key encoding, which no release changes, so a key keeps its writer.
func (tx *transaction) route(c Change, row []value.Value, columns []int) {
	tx.key = tx.key[:0]
	for _, at := range columns {
		tx.key = value.AppendKey(tx.key, row[at])
	}
	writer := xxhash.Sum64(tx.key) % uint64(len(tx.pages))
	tx.sequence++
	c.Sequence = tx.sequence
	tx.pages[writer] = append(tx.pages[writer], c)
}

func (tx *transaction) storePages(ctx context.Context) error {
	for writer, page := range tx.pages {
		if page == nil {
			continue
		}
		if err := tx.writers[writer].Store(ctx, page); err != nil {
			return err
		}
	}
	clear(tx.pages)
	tx.pagedBytes = 0
	return nil
}

// commit finishes the writers, and commits their fragments with a bookmark.
func (tx *transaction) commit(ctx context.Context, bookmark Bookmark) (err error) {
	if err := tx.storePages(ctx); err != nil {
		return err
	}
	fragments := make([]Fragment, len(tx.writers))
	for i, writer := range tx.writers {
		if fragments[i], err = writer.Finish(ctx); err != nil {
			return err
		}
	}
	return tx.sink.Commit(ctx, fragments, bookmark)
}
