package maintain

import (
	"context"
	"fmt"
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/jsonrow"
	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/operators"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
)

// Filler computes the unknown values of a withheld column from an SQL expression.
type Filler struct {
	table  *catalog.Table
	column int
	row    *algebra.Frame
	value  *expr.Expr
	env    expr.Env
}

// NewFiller plans the expression for the column at a position.
func NewFiller(t *catalog.Table, column int, sql string) (*Filler, error) {
	row, e, err := plan.ValueOf(t, column, sql)
	if err != nil {
		return nil, err
	}
	return &Filler{table: t, column: column, row: row, value: e, env: expr.Env{Row: make([]value.Value, row.Base+len(t.Columns))}}, nil
}

// Cell returns the column's value for a row.
func (f *Filler) Cell(cells []value.Cell) (value.Cell, error) {
	for _, at := range f.row.Used {
		c := &f.table.Columns[at]
		if cells[at].Unsent() {
			return nil, fmt.Errorf("column %q is unknown too in the row %s", c.Name, jsonrow.Stored(f.table, cells, f.table.Key))
		}
		f.env.Row[f.row.Base+at] = cells[at].Value(c.Type.Kind)
	}
	v, err := f.value.Eval(&f.env)
	if err != nil {
		return nil, err
	}
	return value.AppendCell(nil, v), nil
}

// FillUnknown gives a withheld column a value in the rows where it is unknown, and returns the column's
// new Initial. Nothing is derived from such a column, so the rows are only stored again. The table must not change meanwhile.
func FillUnknown(ctx context.Context, e *commit.Engine, t *catalog.Table, column int, sql string) (*catalog.Initial, error) {
	f, err := NewFiller(t, column, sql)
	if err != nil {
		return nil, err
	}
	initial := catalog.UnknownInitial()
	if len(f.row.Used) == 0 {
		initial.Type = t.Columns[column].Type
		if initial.Cell, err = f.Cell(nil); err != nil {
			return nil, err
		}
	}
	var cursor []byte
	return initial, e.DoInChunks(ctx, func(tx *commit.Tx) (done bool, err error) {
		rows, done, err := tx.ReadChunk(t, cursor, chunkBytes(tx))
		if err != nil {
			return false, err
		}
		for _, stored := range rows {
			cursor = stored.Key
			if !initial.Unknown() && !f.isIn(stored.Layout) { // the row will read as the new Initial
				continue
			}
			if err := f.fill(tx, stored); err != nil {
				return false, err
			}
		}
		return done, nil
	})
}

// isIn reports whether a layout has the column.
func (f *Filler) isIn(layout uint32) bool {
	id := f.table.Columns[f.column].ID
	return layout == f.table.Version || slices.ContainsFunc(f.table.Past[layout-1], func(p catalog.PastColumn) bool { return p.ID == id })
}

func (f *Filler) fill(tx *commit.Tx, stored operators.StoredRow) (err error) {
	cells := stored.Row.Cells(nil)
	if !cells[f.column].Unsent() {
		return nil
	}
	if cells[f.column], err = f.Cell(cells); err != nil {
		return err
	}
	row := value.StartRow(nil, f.table.Version)
	for _, cell := range cells {
		row = append(row, cell...)
	}
	_, trailer := stored.Row.CutTrailer()
	tx.Rewrite(f.table, value.AppendTrailer(row, trailer))
	return nil
}
