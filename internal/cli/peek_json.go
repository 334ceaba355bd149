package cli

import (
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/jsonrow"
	"github.com/ingestd/ingestd/internal/value"
)

// object is a JSON object that is being written, with no closing brace yet.
type object []byte

func (o object) with(name string, json []byte) object {
	if len(o) > 1 {
		o = append(o, ',')
	}
	return append(append(value.AppendQuoted(o, name), ':'), json...)
}

// withText leaves an empty text out.
func (o object) withText(name, text string) object {
	if text == "" {
		return o
	}
	return o.with(name, value.AppendQuoted(nil, strings.ToValidUTF8(text, "\ufffd")))
}

func (o object) withInt(name string, n int64) object {
	return o.with(name, strconv.AppendInt(nil, n, 10))
}

// withRow leaves out the columns that were not sent, and lists those that the source called unavailable.
func (o object) withRow(name string, row value.Row, columns []catalog.Column) object {
	if row == nil {
		return o
	}
	cells := row.Cells(nil)
	values := make([]value.Value, len(cells))
	var unavailable []string
	for at, cell := range cells {
		values[at] = cell.Value(columns[at].Type.Kind)
		if values[at].Kind() == value.Unavailable {
			unavailable = append(unavailable, string(value.AppendQuoted(nil, columns[at].Name)))
		}
	}
	keys := jsonrow.Keys(catalog.Names(columns[:len(values)]))
	o = o.with(name, keys.AppendSelected(nil, values, func(at int) bool { return !values[at].Unsent() }))
	if name == "row" && unavailable != nil {
		o = o.with("unavailable", []byte("["+strings.Join(unavailable, ",")+"]"))
	}
	return o
}
