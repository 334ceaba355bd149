package operators

import (
	"bytes"
	"cmp"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/value"
)

// joinIndex keeps one join index. After a side's row has changed, it works out
// from the tables as they now are what each row that the change can reach should
// be, and then makes it so. Doing that twice does no harm, which is what lets a
// backfill run beside live changes, and a table be joined with itself.
type joinIndex struct {
	*exec.Joiner
	plan *plan.JoinIndex

	// wanted lists those rows. A later entry for a key replaces an earlier one.
	wanted []wantedRow
	byKey  map[string]int
	bytes  int
}

// wantedRow has no row for a key that must not exist.
type wantedRow struct {
	key []byte
	row value.Row
}

func (t *Txn) updateJoins(d *dependents, c *change.Row) error {
	for _, j := range d.joins {
		err := t.reconcile(j, func(want exec.JoinedRow) error {
			// The left side goes last, because its result for its own rows is complete.
			for _, side := range [...]int{exec.Right, exec.Left} {
				if j.plan.Sides[side].Table.ID != c.Table.ID {
					continue
				}
				if c.Old != nil && c.New != nil && j.Same(side, c.Old, c.New) {
					continue
				}
				if err := t.follow(j, side, c.Old, c.New, want); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// follow passes to want the joined rows that a side's row was part of before its change, and is part of after.
func (t *Txn) follow(j *joinIndex, side int, before, after value.Row, want exec.JoinedRow) (err error) {
	switch {
	case before == nil:
	case side == exec.Right:
		err = j.OfRight(before, false, want)
	default:
		err = t.Scan(kv.Prefix(j.Prefix(before)), func(key, _ []byte) error { return want(key, nil) })
	}
	switch {
	case err != nil || after == nil:
		return err
	case side == exec.Right:
		return j.OfRight(after, true, want)
	}
	return j.OfLeft(after, want)
}

// reconcile makes the join index agree with what find says of its rows.
func (t *Txn) reconcile(j *joinIndex, find func(want exec.JoinedRow) error) error {
	j.Bind(t.env, t)
	start := t.Bytes()
	defer j.reset()
	err := find(func(key []byte, row value.Row) error {
		j.want(key, row)
		return t.env.CheckMemory(j.bytes + t.Bytes() - start)
	})
	// Deletes go first, so that a unique index never sees a row beside the one that it replaces.
	for _, deletes := range [...]bool{true, false} {
		for i := 0; i < len(j.wanted) && err == nil; i++ {
			if w := j.wanted[i]; deletes == (w.row == nil) {
				rowErr := t.makeRow(j.plan.Table, w)
				memoryErr := t.env.CheckMemory(j.bytes + t.Bytes() - start)
				err = cmp.Or(rowErr, memoryErr)
			}
		}
	}
	return within("join index", j.plan.Table.Name, err)
}

func (j *joinIndex) want(key []byte, row value.Row) {
	j.bytes += 128 + 2*len(key) + len(row)
	if i, ok := j.byKey[string(key)]; ok {
		j.wanted[i].row = bytes.Clone(row)
		return
	}
	if j.byKey == nil {
		j.byKey = map[string]int{}
	}
	key = bytes.Clone(key)
	j.byKey[value.View(key)] = len(j.wanted)
	j.wanted = append(j.wanted, wantedRow{key, bytes.Clone(row)})
}

// reset empties the wanted rows. Their memory is reused only after a small change.
func (j *joinIndex) reset() {
	if len(j.wanted) > 8 {
		j.wanted, j.byKey = nil, nil
	}
	clear(j.byKey)
	j.wanted = j.wanted[:0]
	j.bytes = 0
}

func (t *Txn) makeRow(table *catalog.Table, w wantedRow) error {
	stored, err := table.Get(t, w.key)
	if err != nil || bytes.Equal(stored, w.row) {
		return err
	}
	if counts := t.env.Counts; counts != nil {
		counts.Joined[table.Name]++
	}
	c := change.Row{Table: table, Old: stored, New: w.row}
	if stored != nil {
		c.OldKey = w.key
	}
	if w.row != nil {
		c.NewKey = w.key
	}
	return t.Apply(&c)
}
