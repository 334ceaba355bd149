package pipeline

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/value"
)

// Difference is how a rebuilt table differs from the one in use, after the same events.
type Difference struct {
	Table string
	// In a table with no primary key a row that has changed counts as removed and added.
	Same, Changed, Added, Removed int64
	// Examples has the first few of each kind.
	Examples []RowDifference
	// DeadLetters counts the events that the rebuild has set aside.
	DeadLetters int64
	// Warnings say what else a swap means, a sentence each.
	Warnings []string
}

// RowDifference is a row, as JSON, in the table in use and in the rebuilt one. Either is empty where there is none.
type RowDifference struct{ Was, Becomes string }

// side is a table in one state of the store.
type side struct {
	*view
	table *catalog.Table
}

// each visits the rows with their visible cells, which are valid only during the visit.
func (s side) each(visit func(cells []value.Cell) error) error {
	var cells []value.Cell
	return s.Scan(s.table.Keyspace().Range(), func(_, row []byte) error {
		cells = s.table.Current(row).Cells(cells[:0])
		return visit(cells[:len(s.table.Visible())])
	})
}

// find returns the visible cells of the row that has the key of another side's, or nil.
func (s side) find(cells []value.Cell) ([]value.Cell, error) {
	row, err := s.table.Get(s, s.table.AppendKey(nil, cells))
	if row == nil {
		return nil, err
	}
	return row.Cells(nil)[:len(cells)], nil
}

func compare(ctx context.Context, r *catalog.Rebuild, was, now *view, report Reporter) (*Difference, error) {
	if now.catalog.Rebuild == nil {
		return nil, errGivenUp
	}
	d := &Difference{Table: r.Table.Name}
	old, rebuilt := side{was, was.catalog.TablesByID()[r.Of]}, side{now, r.Table}
	sizes, err := checkpoint.Sizes(now)
	if err != nil {
		return nil, err
	}
	var read int64
	tick := func() error {
		read++
		report("comparing", read, sizes[r.Of].Rows+sizes[r.Table.ID].Rows)
		return ctx.Err()
	}
	if r.Table.Keyless() {
		err = d.byContent(old, rebuilt, tick)
	} else {
		err = d.byKey(old, rebuilt, tick)
	}
	return d, cmp.Or(err, d.warn(r, now))
}

func (d *Difference) note(count *int64, t *catalog.Table, was, becomes []value.Cell) {
	if *count++; *count > maxExamples/2 {
		return
	}
	text := func(cells []value.Cell) string {
		var columns []int
		for at := range cells {
			columns = append(columns, at)
		}
		if cells == nil {
			return ""
		}
		return string(columnsJSON(t, cells, columns))
	}
	d.Examples = append(d.Examples, RowDifference{text(was), text(becomes)})
}

func (d *Difference) byKey(old, rebuilt side, tick func() error) error {
	err := old.each(func(was []value.Cell) error {
		becomes, err := rebuilt.find(was)
		switch {
		case becomes == nil:
			d.note(&d.Removed, old.table, was, nil)
		case slices.EqualFunc(was, becomes, func(a, b value.Cell) bool { return bytes.Equal(a, b) }):
			d.Same++
		default:
			d.note(&d.Changed, old.table, was, becomes)
		}
		return cmp.Or(err, tick())
	})
	if err != nil {
		return err
	}
	return rebuilt.each(func(becomes []value.Cell) error {
		was, err := old.find(becomes)
		if was == nil {
			d.note(&d.Added, old.table, nil, becomes)
		}
		return cmp.Or(err, tick())
	})
}

// rowsPerPass bounds the memory of comparing tables that have no key.
const rowsPerPass = 1 << 20

// byContent compares the sides as bags of rows, in passes that each take a share of the rows' hashes.
func (d *Difference) byContent(old, rebuilt side, tick func() error) error {
	sizes, err := checkpoint.Sizes(old)
	passes := uint64(sizes[old.table.ID].Rows/rowsPerPass + 1)
	for pass := uint64(0); pass < passes && err == nil; pass++ {
		unmatched := map[uint64]int32{}
		each := func(s side, visit func(hash uint64, cells []value.Cell)) error {
			return s.each(func(cells []value.Cell) error {
				h := xxhash.New()
				for _, cell := range cells {
					_, _ = h.Write(cell) // it cannot fail
				}
				if h.Sum64()%passes != pass {
					return nil
				}
				visit(h.Sum64(), cells)
				return tick()
			})
		}
		err = cmp.Or(
			each(old, func(hash uint64, _ []value.Cell) { unmatched[hash]++ }),
			each(rebuilt, func(hash uint64, cells []value.Cell) {
				if unmatched[hash] == 0 {
					d.note(&d.Added, old.table, nil, cells)
				} else {
					unmatched[hash], d.Same = unmatched[hash]-1, d.Same+1
				}
			}),
			each(old, func(hash uint64, cells []value.Cell) {
				if unmatched[hash] > 0 {
					unmatched[hash]--
					d.note(&d.Removed, old.table, cells, nil)
				}
			}))
	}
	return err
}

func (d *Difference) warn(r *catalog.Rebuild, v *view) error {
	warn := func(format string, args ...any) { d.Warnings = append(d.Warnings, fmt.Sprintf(format, args...)) }
	for _, shadow := range r.Pipelines {
		progress, live, errLive := checkpoint.Pipeline(v, v.catalog.Pipeline(shadow.Name).ID)
		_, offsets, err := checkpoint.Pipeline(v, shadow.ID)
		if err = cmp.Or(errLive, err); err != nil {
			return err
		}
		if progress.Severed {
			warn("Pipeline %q has been moved off a topic that was replaced or is gone, so what only that one held IS LOST.", shadow.Name)
		}
		for _, o := range live {
			switch own := offsetOf(offsets, o.Partition); {
			case o.Offset == o.Began:
			case own == nil:
				warn("Pipeline %q no longer reads %q partition %d, so what came from there IS LOST.", shadow.Name, o.Topic, o.ID)
			case own.Began > o.Began:
				warn("%q partition %d no longer holds offsets %d to %d, so what came from those IS LOST.", o.Topic, o.ID, o.Began, own.Began-1)
			}
		}
	}
	t := v.catalog.TablesByID()[r.Of]
	for _, p := range v.catalog.Pipelines {
		if p.Gone && p.Table == t.Name {
			warn("Pipeline %q is no longer declared, so what it wrote to the table IS LOST.", p.Name)
		}
	}
	if len(r.Pipelines) > 1 {
		warn("The table has %d pipelines, which are replayed in turn. A row that more than one of them writes can end differently.", len(r.Pipelines))
	}
	if len(v.catalog.TriggersOf(t)) > 0 {
		warn("The table's triggers do not fire for the difference.")
	}
	for _, join := range v.catalog.JoinsOf(t) {
		warn("Join index %q is filled again, and cannot be read meanwhile.", join.Name)
	}
	return eachLetter(v, v.catalog, func(l *DeadLetter, _ change.Row) error {
		if name, shadows := strings.CutSuffix(l.Pipeline, shadowSuffix); shadows && shadowOf(r, name) != nil {
			d.DeadLetters++
		}
		return nil
	})
}
