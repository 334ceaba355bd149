package operators

import (
	"bytes"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/spill"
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

	// wanted has those rows by their keys, or nothing for a key that must not exist. A key's last entry counts.
	wanted   spill.Sorter
	key, row []byte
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
	defer j.wanted.Close()
	err := find(func(key []byte, row value.Row) error { return j.wanted.Add(t.env.Memory, key, row) })
	// Deletes go first, so that a unique index never sees a row beside the one that it replaces.
	for _, deletes := range [...]bool{true, false} {
		if err == nil {
			err = t.makeRows(j, deletes)
		}
	}
	return within("join index", j.plan.Table.Name, err)
}

// makeRows makes either the wanted deletes or the other wanted rows.
func (t *Txn) makeRows(j *joinIndex, deletes bool) error {
	j.key = j.key[:0]
	makeLast := func() error {
		switch {
		case len(j.key) == 0 || deletes != (len(j.row) == 0):
			return nil
		case deletes:
			return t.makeRow(j.plan.Table, j.key, nil)
		}
		return t.makeRow(j.plan.Table, j.key, j.row)
	}
	err := j.wanted.Each(func(key, row []byte) error {
		if !bytes.Equal(key, j.key) {
			if err := makeLast(); err != nil {
				return err
			}
			j.key = append(j.key[:0], key...)
		}
		j.row = append(j.row[:0], row...)
		return nil
	})
	if err != nil {
		return err
	}
	return makeLast()
}

func (t *Txn) makeRow(table *catalog.Table, key []byte, row value.Row) error {
	stored, err := table.Get(t, key)
	if err != nil || bytes.Equal(stored, row) {
		return err
	}
	if counts := t.env.Counts; counts != nil {
		counts.Joined[table.Name]++
	}
	c := change.Row{Table: table, Old: stored, New: row}
	if stored != nil {
		c.OldKey = key
	}
	if row != nil {
		c.NewKey = key
	}
	return t.Apply(&c)
}
