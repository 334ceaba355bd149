// Package jsonrow writes rows as JSON objects, keyed by column name.
package jsonrow

import (
	"strconv"

	"github.com/ingestd/ingestd/internal/value"
)

// Keys has the key of each column. Names that are known to be distinct, such as a table's, convert to it directly.
type Keys []string

// New returns distinct keys for the columns. A repeated name gets a suffix such as _2, since a JSON
// reader would keep only one of the duplicates.
func New(columns []string) Keys {
	named := map[string]bool{}
	for _, name := range columns {
		named[name] = true
	}
	lastNumber := map[string]int{}
	keys := make(Keys, len(columns))
	for i, name := range columns {
		keys[i] = name
		lastNumber[name]++
		if lastNumber[name] == 1 {
			continue
		}
		// Skip any number that would give the name of another column.
		for {
			keys[i] = name + "_" + strconv.Itoa(lastNumber[name])
			if !named[keys[i]] {
				break
			}
			lastNumber[name]++
		}
	}
	return keys
}

// Append appends the object of a row's first len(k) values.
func (k Keys) Append(dst []byte, row []value.Value) []byte {
	return k.AppendSelected(dst, row, func(int) bool { return true })
}

// AppendSelected is like Append, but writes only the columns whose positions selected accepts.
func (k Keys) AppendSelected(dst []byte, row []value.Value, selected func(column int) bool) []byte {
	dst = append(dst, '{')
	start := len(dst)
	for column, key := range k {
		if !selected(column) {
			continue
		}
		if len(dst) > start {
			dst = append(dst, ',')
		}
		dst = value.AppendQuoted(dst, key)
		dst = append(dst, ':')
		dst = value.AppendJSON(dst, row[column])
	}
	return append(dst, '}')
}
