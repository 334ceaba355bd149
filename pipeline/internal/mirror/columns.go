package mirror

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/value"
)

// replacedPrefix starts the name of a column that is kept for the sake of a withheld one.
const replacedPrefix = "_old_"

// columnMapper gives the lineages of a table's new history their columns.
//
// A column keeps its values only if the new history agrees with the old on all that they rest on.
// An entry that comes to light late can show that they were another column's, or that
// older rows were given the wrong default. Such a column starts again, with unknown values.
type columnMapper struct {
	// stored has no columns if the table is new.
	stored  *catalog.Table
	history history
	// was has the lineages of the stored history, by identity.
	was map[string]*lineage
	// unstored has the names of those that have had values, but no column.
	unstored []string
	// fields counts the fields of each identity in the history. It also has those of stored columns that have none.
	fields map[string]int
	columnSettings
}

func newColumnMapper(stored *catalog.Table, h history, settings columnSettings) *columnMapper {
	m := &columnMapper{stored: cmp.Or(stored, new(catalog.Table)), history: h, was: map[string]*lineage{}, fields: map[string]int{}, columnSettings: settings}
	for _, l := range trace(historyOf(stored)) {
		m.was[l.identity()] = l
		if l.identity() == "" && l.typ.Kind != value.Null {
			m.unstored = append(m.unstored, l.name)
		}
	}
	for _, c := range m.stored.Columns {
		m.fields[c.Identity()] = 0
	}
	for _, entry := range h {
		for _, f := range entry.Fields {
			m.fields[f.Lineage]++
		}
	}
	return m
}

// identity returns that of the column that the lineage's newest field is stored in, or nothing.
func (l *lineage) identity() string {
	for _, f := range slices.Backward(l.fields) {
		if f.Lineage != "" {
			return f.Lineage
		}
	}
	return ""
}

// columns returns the table's columns, without those that ingestd computes. It sets the Lineage of the history's fields.
func (m *columnMapper) columns() []catalog.Column {
	var columns, replaced []catalog.Column
	for _, l := range trace(m.history) {
		if !m.isStored(l) {
			continue
		}
		c, former := m.column(l)
		columns = append(columns, c)
		if former != nil {
			replaced = append(replaced, *former)
		}
		for _, precursor := range l.precursors {
			// A column that has been dropped here cannot be had again, and one that has vanished is still there.
			identity := precursor.identity()
			if c.Withheld != "" && m.isStored(precursor) && !precursor.vanished && (identity == "" || m.stored.Lineage(identity) >= 0) {
				c, _ := m.column(precursor)
				replaced = append(replaced, c)
			}
		}
		replaced = append(replaced, m.vanishedPrecursors(l)...)
	}
	for _, c := range m.stored.Columns {
		if c.Replaced {
			replaced = append(replaced, c)
		}
	}
	for _, c := range replaced {
		if !slices.ContainsFunc(columns, func(other catalog.Column) bool { return other.Identity() == c.Identity() }) {
			columns = append(columns, asReplaced(c, columns))
		}
	}
	return arrange(columns)
}

// vanishedPrecursors returns the stored columns that had vanished before a lineage took their name.
func (m *columnMapper) vanishedPrecursors(l *lineage) (columns []catalog.Column) {
	for _, precursor := range l.precursors {
		if at := m.stored.Lineage(precursor.identity()); at >= 0 && precursor.vanished {
			columns = append(columns, m.stored.Columns[at])
		}
	}
	return columns
}

// isStored reports whether a lineage is to have a column. One that only DDL has told of has no type yet.
func (m *columnMapper) isStored(l *lineage) bool {
	return l.typ.Kind != value.Null && !m.excludes(l.possibleNames())
}

// lacksColumn reports whether the stored table has none for some lineage, as when that is no longer excluded.
func (m *columnMapper) lacksColumn() bool {
	return slices.ContainsFunc(trace(m.history), func(l *lineage) bool { return m.isStored(l) && m.stored.Lineage(l.identity()) < 0 })
}

// suspectedExcluded returns the names of the columns that are not stored only because they may be excluded ones under new names.
func (m *columnMapper) suspectedExcluded() (names []string) {
	for _, l := range trace(m.history) {
		if m.excludes(l.possibleNames()) && !m.excludes(append([]string{l.name}, l.formerly...)) {
			names = append(names, l.name)
		}
	}
	return names
}

// column returns a lineage's column, and the stored one that it takes the place of, if any.
func (m *columnMapper) column(l *lineage) (c catalog.Column, former *catalog.Column) {
	identity := l.identity()
	at := m.stored.Lineage(identity)
	wasUnstored := slices.ContainsFunc(m.unstored, func(name string) bool { return name == l.name || slices.Contains(l.formerly, name) })
	switch {
	case identity == "" && !wasUnstored && (l.added || m.stored.Columns == nil):
		c = catalog.Column{Lineage: m.newIdentity(l)}
		setInitial(&c, l.initial, l.doubt)
	case at < 0:
		c = catalog.Column{Lineage: m.newIdentity(l)}
		setInitial(&c, catalog.UnknownInitial(), doubtExcluded)
	case m.contradicts(l, &m.stored.Columns[at]):
		former = &m.stored.Columns[at]
		c = catalog.Column{Lineage: m.newIdentity(l)}
		setInitial(&c, catalog.UnknownInitial(), doubtReordered)
	default:
		c = m.stored.Columns[at]
		c.Lineage = identity
		if was := m.was[identity]; was != nil && !was.added && l.added { // an older schema has come, so older rows will
			setInitial(&c, l.initial, l.doubt)
		}
	}
	if l.vanished && !c.Vanished {
		setInitial(&c, catalog.UnknownInitial(), doubtVanished)
	}
	c.Vanished = l.vanished
	c.Replaced = false
	c.Name = l.name
	c.Formerly = l.formerly
	if !value.Widens(l.typ, c.Type) || l.typ.Plain() == c.Type.Plain() {
		c.Type = l.typ
	}
	if to, found := m.retype(&c); found && !c.Initial.Fits(to) {
		setInitial(&c, catalog.UnknownInitial(), doubtRetyped)
	}
	for _, f := range l.fields {
		if f.Lineage != c.Lineage {
			m.fields[c.Lineage]++
		}
		f.Lineage = c.Lineage
	}
	return c, former
}

func setInitial(c *catalog.Column, initial *catalog.Initial, doubt string) {
	c.Initial = initial
	if initial.Unknown() {
		c.Withheld = doubt
	}
}

// contradicts reports whether a lineage shows that some of a stored column's values are wrong.
func (m *columnMapper) contradicts(l *lineage, c *catalog.Column) bool {
	own, others := 0, 0
	for _, f := range l.fields {
		if f.Lineage == c.Identity() {
			own++
		} else if f.Lineage != "" {
			others++
		}
	}
	was := m.was[c.Identity()]
	switch {
	case own < m.fields[c.Identity()], !value.Widens(c.Type, l.typ) && !value.Widens(l.typ, c.Type):
		return true
	case was == nil || !was.added:
		return false
	case was.initial.Unknown(): // nothing was assumed
		return false
	}
	return others > 0 || !sameInitial(was.initial, l.initial, l.typ)
}

func sameInitial(a, b *catalog.Initial, t value.Type) bool {
	if a == nil || b == nil || a.Unknown() || b.Unknown() {
		return a == nil && b == nil
	}
	return bytes.Equal(a.Append(nil, t), b.Append(nil, t))
}

// newIdentity returns one that no column has had. Those of a new table are its columns' names, as in data format 1.
func (m *columnMapper) newIdentity(l *lineage) string {
	identity := l.name
	for n := m.stored.Version; ; n++ {
		if n > 0 {
			identity = l.name + "#" + strconv.Itoa(int(n))
		}
		if _, used := m.fields[identity]; !used {
			m.fields[identity] = 0
			return identity
		}
	}
}

// asReplaced gives a column a name that none of the others has.
func asReplaced(c catalog.Column, others []catalog.Column) catalog.Column {
	if !c.Replaced {
		c.Formerly = append(slices.Clip(c.Formerly), c.Name)
		c.Name = replacedPrefix + c.Name
	}
	for slices.ContainsFunc(others, func(other catalog.Column) bool { return strings.EqualFold(other.Name, c.Name) }) {
		c.Name += "_"
	}
	c.Replaced = true
	c.Withheld = ""
	return c
}

// arrange hides the columns that are not served and puts them last. Replaced ones go once none is withheld.
func arrange(columns []catalog.Column) []catalog.Column {
	anyWithheld := slices.ContainsFunc(columns, func(c catalog.Column) bool { return c.Withheld != "" })
	var served, hidden []catalog.Column
	for _, c := range columns {
		c.Hidden = c.Withheld != "" || c.Replaced
		if !c.Hidden {
			served = append(served, c)
		} else if anyWithheld {
			hidden = append(hidden, c)
		}
	}
	return append(served, hidden...)
}

var errTooWide = fmt.Errorf("it would have more than the limit of %d columns; leave some out with `exclude`", catalog.MaxColumns)

// tableOf returns a table of the columns, whose key is the columns of some identities. With none it gets a generated key.
func tableOf(stored *catalog.Table, columns []catalog.Column, key []string) (*catalog.Table, error) {
	if len(columns) > catalog.MaxColumns {
		return nil, errTooWide
	}
	t := &catalog.Table{Columns: columns}
	for i, identity := range key {
		at := t.Lineage(identity)
		if at < 0 || t.Columns[at].Hidden {
			name, _, _ := strings.Cut(identity, "#")
			return nil, &keyChange{fmt.Sprintf("column %q of its key is gone, or has another type", name)}
		}
		c := &t.Columns[at]
		c.NotNull = true
		t.Key = append(t.Key, at)
		if stored == nil {
			continue
		}
		switch was := stored.Columns[stored.Key[i]].Type; {
		case was == value.Bigint && c.Type == value.UnsignedBigint:
			c.Type = was // an unsigned key that is stored as bigint stays so, and the decoder refuses a value that does not fit
		case !value.SameKeys(was, c.Type):
			return nil, &keyChange{fmt.Sprintf("column %q of its key has changed from type %s to %s", c.Name, was, c.Type)}
		}
	}
	if len(key) == 0 {
		t.GenerateKey()
	}
	return t, nil
}

// keyChange says that a table's rows are stored by a key that the source no longer has.
type keyChange struct{ reason string }

func (k *keyChange) Error() string {
	return k.reason + "; to start it afresh, list it in drop_tables and reload, take it out again and reload, and then have the connector take a snapshot of it"
}

// keyIdentities returns those of the columns of a table's key, which are none if it is generated.
func keyIdentities(t *catalog.Table) (key []string) {
	if t.Keyless() {
		return nil
	}
	for _, at := range t.Key {
		key = append(key, t.Columns[at].Identity())
	}
	return key
}
