// Package upstreamtest lets a test's model of a source stand in for its database.
package upstreamtest

import (
	"context"
	"fmt"
	"slices"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/upstream"
	"github.com/ingestd/ingestd/internal/value"
)

// Table is a table and its rows, each with a value for each column.
type Table struct {
	upstream.Table
	Content [][]value.Value
}

// Model is what a test knows of a source. It must be safe for concurrent use.
type Model interface {
	// Tables returns them as they are now. They must not change afterwards.
	Tables() ([]Table, error)
	Now() upstream.Moment
	Delivery(upTo upstream.Moment) upstream.Delivery
}

// Open returns what opens a model as a database.
func Open(m Model) upstream.Open {
	return func(*config.Upstream) upstream.Database { return database{m} }
}

type database struct{ model Model }

// rowsPerPage is small, so that a small table has several pages.
const rowsPerPage = 7

func (d database) Tables(context.Context) (all []*upstream.Table, err error) {
	tables, err := d.model.Tables()
	for i := range tables {
		all = append(all, &tables[i].Table)
	}
	return all, err
}

func (d database) table(name string) (*Table, error) {
	tables, err := d.model.Tables()
	if i := slices.IndexFunc(tables, func(t Table) bool { return t.Name == name }); i >= 0 {
		return &tables[i], nil
	}
	return nil, err
}

func (d database) Table(_ context.Context, name string) (*upstream.Table, error) {
	t, err := d.table(name)
	if t == nil {
		return nil, err
	}
	return &t.Table, nil
}

func (database) Form(c *upstream.Column, _ value.Type) upstream.Form {
	if c.Type.Kind == value.Null {
		return upstream.Unreadable
	}
	return upstream.Exact
}

// rows returns all that a query can find.
func (d database) rows(q *upstream.Query) (rows [][]value.Value, err error) {
	t, err := d.table(q.Table.Name)
	if err != nil {
		return nil, err
	}
	if t == nil {
		return nil, fmt.Errorf("table %q does not exist", q.Table.Name)
	}
	rows = make([][]value.Value, len(t.Content))
	for _, f := range q.Fields {
		at := slices.IndexFunc(t.Columns, func(c upstream.Column) bool { return c.Name == f.Column.Name })
		if at < 0 {
			return nil, fmt.Errorf("column %q does not exist", f.Column.Name)
		}
		for i, row := range t.Content {
			rows[i] = append(rows[i], convert(row[at], f.Type))
		}
	}
	return rows, nil
}

func convert(v value.Value, to value.Type) value.Value {
	if v.IsNull() {
		return v
	}
	converted, err := value.Parse(to, v.String())
	if err != nil {
		return value.Missing(value.Unavailable)
	}
	return converted
}

func (d database) Scan(ctx context.Context, q *upstream.Query, visit upstream.Visitor) error {
	rows, err := d.rows(q)
	if err != nil {
		return err
	}
	for page := range slices.Chunk(rows, rowsPerPage) {
		if err := visit(page); err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (d database) Find(_ context.Context, q *upstream.Query, keys [][]value.Value, visit upstream.Visitor) error {
	rows, err := d.rows(q)
	if err != nil {
		return err
	}
	return visit(slices.DeleteFunc(rows, func(row []value.Value) bool {
		return !slices.ContainsFunc(keys, func(key []value.Value) bool {
			return slices.EqualFunc(key, q.Key, func(v value.Value, at int) bool { return value.Compare(v, row[at]) == 0 })
		})
	}))
}

func (d database) Now(context.Context) (upstream.Moment, error) { return d.model.Now(), nil }

func (d database) Delivery(_ context.Context, upTo upstream.Moment) (upstream.Delivery, error) {
	return d.model.Delivery(upTo), nil
}

func (database) Close() {}
