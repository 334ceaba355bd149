package mirror

import (
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/value"
)

// A migration sends no event for the rows that it touches. So what became of each column is worked out from
// the table's history, by the rules in this file. They are a pure function of that history, which
// therefore gives the same columns in whatever order its entries were learnt.

// lineage is one column of the source, from the migration that added it, through its changes of name and type.
type lineage struct {
	name     string
	formerly []string
	// typ holds all the values that it has had, and lastType is that of its last schema. Neither is set before it has had one.
	typ, lastType value.Type
	// fields are its appearances in the history's schemas.
	fields []*catalog.Field

	// added says that some rows are older than it. They hold initial, and doubt says why if that is unknown.
	added   bool
	initial *catalog.Initial
	doubt   string
	// declared is the DDL that added it, or nil.
	declared *catalog.Alteration
	// precursors are the columns that it may be a new name or a new type of.
	precursors []*lineage
	// vanished says that a schema lacks it, which may be an older one as well as a newer.
	vanished bool
}

// The reasons for which a column is withheld.
const (
	doubtDefault   = "the source added it, and the events do not tell what its older rows hold"
	doubtRename    = "it came when another column went, and the events do not tell whether that was a rename"
	doubtType      = "the source changed its type, and the events do not tell how the values were converted"
	doubtGenerated = "only a snapshot has had it, so it may be a generated column, whose changes are not sent"
	doubtReordered = "a migration came to light after later events had been applied"
	doubtVanished  = "some events lack it, and nothing tells whether they are older than it or the source has dropped it"
	doubtExcluded  = "its values were not stored while it was excluded"
	doubtRetyped   = "its type is overridden, and what its older rows hold does not fit that"
	doubtOperator  = "`ingestd settle --withhold` has withheld it"
)

func (l *lineage) rename(name string) {
	if name != l.name && !slices.Contains(l.formerly, l.name) {
		l.formerly = append(l.formerly, l.name)
	}
	l.name = name
}

// possibleNames returns all that the column has had, or may have had.
func (l *lineage) possibleNames() []string {
	names := append([]string{l.name}, l.formerly...)
	for _, precursor := range l.precursors {
		names = append(names, precursor.possibleNames()...)
	}
	slices.Sort(names[1:])
	return slices.Compact(names)
}

func (l *lineage) suspect(doubt string, precursors ...*lineage) {
	l.initial = catalog.UnknownInitial()
	l.doubt = doubt
	l.precursors = precursors
}

// trace returns the columns that a history ends with, in the source's order.
func trace(history []catalog.Migration) []*lineage {
	var columns []*lineage
	var lastSchema *catalog.Migration
	for i := range history {
		switch m := &history[i]; {
		case m.IsDDL() && (lastSchema == nil || m.Overlaps): // no row is known to be older
		case m.IsDDL():
			columns = alter(columns, m.Alterations)
		case lastSchema == nil:
			lastSchema = m
			for f := range m.Fields {
				field := &m.Fields[f]
				columns = append(columns, &lineage{name: field.Name, typ: field.Type, lastType: field.Type, fields: []*catalog.Field{field}})
			}
		default:
			columns = migrate(columns, lastSchema, m)
			lastSchema = m
		}
	}
	return columns
}

// alter applies the alterations of one statement. One that does not fit is passed over, as the next schema will show what is so.
func alter(columns []*lineage, alterations []catalog.Alteration) []*lineage {
	find := func(name string) int {
		return slices.IndexFunc(columns, func(l *lineage) bool { return strings.EqualFold(l.name, name) })
	}
	// All names are looked up first, since a statement can swap two.
	newNames := map[*lineage]string{}
	for _, a := range alterations {
		if at := find(a.From); at >= 0 && (a.To == "" || !staysTaken(find(a.To) >= 0, a.To, alterations)) {
			newNames[columns[at]] = a.To
		}
	}
	for l, name := range newNames {
		l.rename(name)
	}
	columns = slices.DeleteFunc(columns, func(l *lineage) bool { return l.name == "" })
	for i, a := range alterations {
		if a.From == "" && find(a.To) < 0 {
			columns = append(columns, &lineage{name: a.To, added: true, declared: &alterations[i]})
		}
	}
	return columns
}

// staysTaken reports whether a name that a column has is not given up by any of a statement's alterations.
func staysTaken(taken bool, name string, alterations []catalog.Alteration) bool {
	return taken && !slices.ContainsFunc(alterations, func(a catalog.Alteration) bool { return strings.EqualFold(a.From, name) })
}

// migrate returns the columns of the schema to, which follows the schema from.
func migrate(columns []*lineage, from, to *catalog.Migration) (next []*lineage) {
	columns = alter(columns, notedRenames(to))
	present := slices.DeleteFunc(slices.Clone(columns), func(l *lineage) bool { return l.vanished })
	// Without an order, a schema that lacks a column may be older than it.
	ordered := to.At.Ordered()
	var matches []match
	if to.Appends && ordered && !mixesSchemas(from, to) {
		matches = matchByOrder(present, to.Fields, to.At.Snapshot)
	} else {
		matches = matchByName(present, to.Fields)
	}
	for i, m := range matches {
		field := &to.Fields[i]
		sameName := func(l *lineage) bool { return l.vanished && l.name == field.Name }
		if at := slices.IndexFunc(columns, sameName); at >= 0 && m.column == nil {
			m.candidates = append(m.candidates, columns[at])
		}
		next = append(next, succeed(m, field, from, to))
	}
	for _, l := range columns {
		nameIsFree := !slices.ContainsFunc(next, func(other *lineage) bool { return other == l || strings.EqualFold(other.name, l.name) })
		switch {
		case !nameIsFree:
		case to.Overlaps:
			next = append(next, l)
		case l.vanished || !ordered:
			l.vanished = true
			next = append(next, l)
		}
	}
	return next
}

// notedRenames returns the renames that the upstream's catalog has shown, and the drops of the columns whose names they take.
func notedRenames(schema *catalog.Migration) (alterations []catalog.Alteration) {
	for _, f := range schema.Fields {
		if f.Was == "" {
			continue
		}
		alterations = append(alterations, catalog.Alteration{From: f.Was, To: f.Name})
		if !slices.ContainsFunc(schema.Fields, func(other catalog.Field) bool { return other.Was == f.Name }) {
			alterations = append(alterations, catalog.Alteration{From: f.Name})
		}
	}
	return alterations
}

// mixesSchemas reports whether the columns between two entries may be those of several schemas, as in data format 1. Their order and their types then prove nothing.
func mixesSchemas(from, to *catalog.Migration) bool {
	return from.Adopted || from.Overlaps || to.Overlaps
}

// succeed returns the column that a field is stored in.
func succeed(m match, field *catalog.Field, from, to *catalog.Migration) *lineage {
	if l := m.column; l != nil && l.takesType(field.Type, from, to) {
		if l.declared != nil && l.fields == nil {
			l.initial = declaredInitial(l.declared, field.Type)
			l.doubt = doubtDefault
			if to.Implied {
				l.suspect(doubtReordered)
			}
		}
		l.rename(field.Name)
		l.fields = append(l.fields, field)
		return l
	}
	l := &lineage{name: field.Name, typ: field.Type, lastType: field.Type, fields: []*catalog.Field{field}, added: true, initial: field.Initial, doubt: doubtDefault}
	switch {
	case m.column != nil:
		l.formerly = slices.Clone(m.column.formerly)
		l.suspect(doubtType, m.column)
	case to.Implied:
		l.suspect(doubtReordered)
	case m.candidates != nil && !field.Added:
		l.suspect(doubtRename, m.candidates...)
	case to.Appends && to.At.Snapshot && field.Initial == nil:
		l.suspect(doubtGenerated)
	}
	return l
}

// takesType gives a column the type of a later schema, and reports false if that may have changed its values.
func (l *lineage) takesType(t value.Type, from, to *catalog.Migration) bool {
	last := l.lastType
	switch {
	case t.Kind == value.Null:
		return true
	case last.Kind == value.Null:
		l.typ = t
	case !to.Appends && (last == value.Smallint && t.Kind == value.Bool || last.Kind == value.Bool && t == value.Smallint):
		// MySQL's BOOLEAN is a number in a snapshot.
	case !keepsValues(last, t) && (!mixesSchemas(from, to) && to.At.Ordered() || !value.Widens(t, last)):
		return false
	default:
		wide, ok := widest(l.typ, t)
		if !ok {
			return false
		}
		l.typ = wide
	}
	l.lastType = t
	return true
}

// keepsValues reports whether a change of type either keeps each value or fails. A database rounds fractions, but refuses what is too large.
func keepsValues(from, to value.Type) bool {
	if from.Kind == value.Array && to.Kind == value.Array {
		return keepsValues(from.Element(), to.Element())
	}
	if from.Kind == value.Decimal && to.Kind == value.Decimal {
		return to.Size == 0 || from.Size != 0 && to.Scale >= from.Scale
	}
	return from.Kind == to.Kind || from.Kind == value.Int && to.Kind == value.Decimal && to.Scale >= 0 || value.Widens(from, to)
}

// widest returns a type that holds all the values of two, if there is one.
func widest(a, b value.Type) (value.Type, bool) {
	switch {
	case a.Plain() == b.Plain(): // json and jsonb, of which the later counts
		return b, true
	case a.Kind == value.Array && b.Kind == value.Array:
		element, ok := widest(a.Element(), b.Element())
		return value.ArrayOf(element), ok
	case value.Widens(b, a):
		return a, true
	case value.Widens(a, b):
		return b, true
	case b.Kind != value.Decimal:
		return a, false
	}
	for wide := b; wide.Size <= maxPrecision; wide.Size++ {
		if value.Widens(a, wide) {
			return wide, true
		}
	}
	return a, false
}

// maxPrecision is PostgreSQL's limit on a decimal's declared digits.
const maxPrecision = 1000

// declaredInitial returns what DDL gives the older rows of a column of a type.
func declaredInitial(a *catalog.Alteration, t value.Type) *catalog.Initial {
	switch numeric := t.Kind == value.Int || t.Kind == value.Decimal || t.Kind == value.Double || t.Kind == value.Bool; {
	case a.Default == catalog.NullDefault:
		return nil
	case a.Default == catalog.NumberDefault && numeric:
	// MySQL trims a CHAR's spaces, and reads a time in the session's zone.
	case a.Default == catalog.StringDefault && (numeric || t.Kind == value.Date || t.Kind == value.Text && !strings.HasSuffix(a.Text, " ")):
	default:
		return catalog.UnknownInitial()
	}
	v, err := value.Parse(t, a.Text)
	if err != nil {
		return catalog.UnknownInitial()
	}
	return &catalog.Initial{Cell: value.AppendCell(nil, v), Type: t}
}
