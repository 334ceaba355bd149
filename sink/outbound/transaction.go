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

// pageBytes is about how much an exchange gathers before it hands its pages on.
const pageBytes = 1 << 20

// Transaction is one transaction of a sink. It turns row changes into what the sink asked for, and deals them to its writers.
type Transaction struct {
	sink    Sink
	table   *Table
	terms   Terms
	replace bool
	writers []Writer
	pages   [][]Change
	waiting int

	// Bytes is the size of the rows so far, and Sequence the number of the last change.
	Bytes    int
	Sequence int64

	cells []value.Cell
	key   []byte
}

// Begin starts a transaction whose changes are numbered on from sequence.
func Begin(ctx context.Context, sink Sink, t *Table, terms Terms, sequence int64, replace bool) (*Transaction, error) {
	writers, err := sink.Begin(ctx, replace)
	if replace {
		sequence++
	}
	for _, columns := range []*[]int{&terms.Layout.Inserts, &terms.Layout.Updates} {
		if *columns == nil {
			*columns = t.Key
		}
	}
	return &Transaction{sink: sink, table: t, terms: terms, replace: replace, writers: writers, pages: make([][]Change, len(writers)), Sequence: sequence}, err
}

// Add takes a change between two stored rows, either of which may be nil. It keeps neither.
func (x *Transaction) Add(ctx context.Context, before, after value.Row) error {
	was, now, layout := x.values(before), x.values(after), x.terms.Layout
	differ := func(at int) bool { return value.Compare(was[at], now[at]) != 0 }
	switch {
	case was == nil:
		x.deal(Change{Op: change.Insert, New: now, Snapshot: x.replace}, now, layout.Inserts)
	case now == nil:
		x.deal(Change{Op: change.Delete, Old: was}, was, layout.Updates)
	case x.terms.DeleteInsert || slices.ContainsFunc(x.table.Key, differ) || slices.ContainsFunc(layout.Inserts, differ) || slices.ContainsFunc(layout.Updates, differ):
		x.deal(Change{Op: change.Delete, Old: was, FromUpdate: true}, was, layout.Updates)
		x.deal(Change{Op: change.Insert, New: now, FromUpdate: true}, now, layout.Inserts)
	default:
		x.deal(Change{Op: change.Update, Old: was, New: now}, was, layout.Updates)
	}
	size := len(before) + len(after) + 32*(len(was)+len(now))
	if x.Bytes, x.waiting = x.Bytes+size, x.waiting+size; x.waiting < pageBytes {
		return nil
	}
	return x.store(ctx)
}

func (x *Transaction) values(row value.Row) []value.Value {
	if row == nil {
		return nil
	}
	t := x.table.stored
	x.cells = t.Current(bytes.Clone(row)).Cells(x.cells[:0])
	values := make([]value.Value, 0, len(x.table.Columns))
	for at, c := range t.Visible() {
		values = append(values, x.cells[at].Value(c.Type.Kind))
	}
	if len(values) < cap(values) {
		x.key = t.AppendKey(x.key[:0], x.cells)
		_, key := kv.Cut(x.key)
		values = append(values, value.NewText(hex.EncodeToString(key)))
	}
	return values
}

// deal hashes the key encoding, which no release changes, so a key keeps its part.
func (x *Transaction) deal(c Change, row []value.Value, columns []int) {
	x.key = x.key[:0]
	for _, at := range columns {
		x.key = value.AppendKey(x.key, row[at])
	}
	part := xxhash.Sum64(x.key) % uint64(len(x.pages))
	x.Sequence++
	c.Sequence = x.Sequence
	x.pages[part] = append(x.pages[part], c)
}

func (x *Transaction) store(ctx context.Context) error {
	for part, page := range x.pages {
		if page == nil {
			continue
		}
		if err := x.writers[part].Store(ctx, page); err != nil {
			return err
		}
	}
	clear(x.pages)
	x.waiting = 0
	return nil
}

// Commit finishes the writers and commits their fragments with a mark, whose Sequence it sets.
func (x *Transaction) Commit(ctx context.Context, mark *Bookmark) error {
	err := x.store(ctx)
	fragments := make([]Fragment, len(x.writers))
	for i := 0; i < len(x.writers) && err == nil; i++ {
		fragments[i], err = x.writers[i].Finish(ctx)
	}
	if err != nil {
		return err
	}
	mark.Sequence = x.Sequence
	return x.sink.Commit(ctx, fragments, *mark)
}
