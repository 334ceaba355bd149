package catalog

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/value"
)

// Mirror says which table at the source a table is a copy of.
type Mirror struct {
	Pipeline uint32 `json:"pipeline"`
	// Source is the table's name with its schema, and Bare without.
	Source string `json:"source"`
	Bare   string `json:"bare"`
	Topic  string `json:"topic"`
}

var errTooWide = fmt.Errorf("it would have more than the limit of %d columns; leave some out with `exclude`", MaxColumns)

// ExtendMirror returns t extended to hold rows with the given columns, or t itself if it already can. t
// is nil for a new table. key is nil if the schema does not say what the key is, and empty to ask
// for a generated key.
func ExtendMirror(t *Table, columns []Column, key []string) (*Table, error) {
	if len(columns) > MaxColumns {
		return nil, errTooWide
	}
	if t == nil {
		return mirrorTable(columns, key)
	}
	if key != nil && (len(key) == 0) != t.Keyless() || len(key) > 0 && !slices.EqualFunc(t.Names(t.Key), key, strings.EqualFold) {
		return nil, fmt.Errorf("its key has changed from (%s) to (%s)", commaList(t.Names(t.Key)), commaList(key))
	}
	next := t.clone()
	changed := false
	next.Columns = slices.Clone(next.Visible())
	for _, c := range columns {
		switch at := next.Column(c.Name); {
		case at < 0 && len(next.Columns) >= MaxColumns:
			return nil, errTooWide
		case at < 0:
			next.Columns = append(next.Columns, Column{Name: c.Name, Type: c.Type})
			changed = true
		case value.Widens(c.Type, next.Columns[at].Type):
		case slices.Contains(t.Key, at) && next.Columns[at].Type == value.Bigint && c.Type == value.Type{Kind: value.Decimal, Size: 20}:
			// An unsigned key that is stored as bigint stays so. The decoder refuses a value that does not fit.
		case slices.Contains(t.Key, at) && !t.Keyless() && !value.SameKeys(next.Columns[at].Type, c.Type):
			return nil, fmt.Errorf("column %q of its key has changed from type %s to %s", c.Name, next.Columns[at].Type, c.Type)
		case value.Widens(next.Columns[at].Type, c.Type):
			next.Columns[at].Type = c.Type
			changed = true
		default:
			return nil, fmt.Errorf("its column %q has changed from type %s to %s, and neither holds all the values of the other", c.Name, next.Columns[at].Type, c.Type)
		}
	}
	if !changed {
		return t, nil
	}
	if t.Keyless() {
		next.GenerateKey()
	}
	return next, nil
}

func mirrorTable(columns []Column, key []string) (*Table, error) {
	t := new(Table)
	for _, c := range columns {
		t.Columns = append(t.Columns, Column{Name: c.Name, Type: c.Type})
	}
	for _, name := range key {
		at := slices.IndexFunc(t.Columns, func(c Column) bool { return strings.EqualFold(c.Name, name) })
		if at < 0 {
			return nil, fmt.Errorf("it has no column %q for its key", name)
		}
		t.Key = append(t.Key, at)
		t.Columns[at].NotNull = true
	}
	if len(key) == 0 {
		t.GenerateKey()
	}
	return t, nil
}

// Shape is what a configuration asks of a mirrored table.
type Shape struct {
	Name    string
	Indexes []*Index
	Origin  bool
	// Excluded names columns that the table must not have. None is part of its key.
	Excluded []string
}

// Wanted returns the stored mirror table t with shape applied. An index on a column that t does not
// have yet is left out, and described in waiting.
func (t *Table) Wanted(shape Shape) (wanted *Table, waiting []string) {
	name := shape.Name
	key := t.Names(t.Key)
	wanted = t.clone()
	wanted.Name = name
	wanted.RenamedFrom = t.Name
	wanted.Indexes = nil
	wanted.DropColumns = shape.Excluded
	wanted.Key = nil
	wanted.Columns = slices.DeleteFunc(wanted.Columns, func(c Column) bool {
		return c.Origin != "" || slices.Contains(shape.Excluded, c.Name)
	})
	for _, column := range key {
		wanted.Key = append(wanted.Key, wanted.Column(column))
	}
	if shape.Origin {
		wanted.AddOrigin()
	}
	for _, index := range shape.Indexes {
		x := *index
		for _, column := range x.ColumnNames {
			x.Columns = append(x.Columns, slices.IndexFunc(wanted.Columns, func(c Column) bool {
				return strings.EqualFold(c.Name, column)
			}))
		}
		if i := slices.Index(x.Columns, -1); i >= 0 {
			waiting = append(waiting, fmt.Sprintf("Index %q waits for table %q to have a column %q.", x.Name, name, x.ColumnNames[i]))
		} else {
			wanted.Indexes = append(wanted.Indexes, &x)
		}
	}
	return wanted, waiting
}
