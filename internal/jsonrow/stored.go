package jsonrow

import (
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/value"
)

// Stored returns the cells of a table's row at the given positions, as an object in that order.
func Stored(t *catalog.Table, cells []value.Cell, columns []int) []byte {
	values := make([]value.Value, len(columns))
	for i, at := range columns {
		values[i] = cells[at].Value(t.Columns[at].Type.Kind)
	}
	return Keys(t.Names(columns)).Append(nil, values)
}
