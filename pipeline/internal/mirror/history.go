package mirror

import (
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
)

// history is a table's migrations in the source's order. Partitions are not ordered against each
// other, so a message may have any of its schemas, or one that belongs between two.
type history []catalog.Migration

// historyOf returns a copy of a table's history that can be edited. A table from data format 1 starts with the columns that it has.
func historyOf(t *catalog.Table) history {
	if t == nil {
		return nil
	}
	if t.Mirror.History == nil {
		adopted := catalog.Migration{Adopted: true}
		for _, c := range t.Visible() {
			adopted.Fields = append(adopted.Fields, catalog.Field{Name: c.Name, Type: c.Type, Lineage: c.Name})
		}
		return history{adopted}
	}
	h := slices.Clone(t.Mirror.History)
	for i := range h {
		h[i].Fields = slices.Clone(h[i].Fields)
	}
	return h
}

// place is where a point falls in a history.
type place struct {
	// after counts the entries that are not provably later. tied says that the last of those is not provably earlier either.
	after int
	tied  bool
}

func (h history) placeOf(p *catalog.Point) place {
	after := len(h)
	for after > 0 && p.Before(&h[after-1].At) {
		after--
	}
	return place{after: after, tied: after > 0 && !h[after-1].At.Before(p)}
}

// sameSchema reports whether an entry is a schema with the fields of another.
func sameSchema(entry, schema *catalog.Migration) bool {
	return !entry.Adopted && slices.EqualFunc(entry.Fields, schema.Fields, func(a, b catalog.Field) bool { return a.Name == b.Name && a.Type == b.Type })
}

// hasAll reports whether a schema has the names of all of an entry's fields.
func hasAll(schema, entry *catalog.Migration) bool {
	return !slices.ContainsFunc(entry.Fields, func(f catalog.Field) bool {
		return !slices.ContainsFunc(schema.Fields, func(other catalog.Field) bool { return other.Name == f.Name })
	})
}

// find returns the entry that a message's schema is read as, or -1 if it is a new one.
func (h history) find(schema *catalog.Migration) int {
	after := h.placeOf(&schema.At).after
	last := after - 1
	switch {
	case last >= 0 && sameSchema(&h[last], schema):
		return last
	case after < len(h) && sameSchema(&h[after], schema):
		return after
	case last < 0:
		return -1
	}
	// A snapshot can have other types than the stream, and more columns. Where the two take turns, that is no migration.
	seenInSnapshot := slices.ContainsFunc(h, func(m catalog.Migration) bool { return m.At.Snapshot && sameSchema(&m, schema) })
	if schema.At.Snapshot && seenInSnapshot && !h[last].IsDDL() && hasAll(schema, &h[last]) {
		return last
	}
	if h[last].IsDDL() && h[:after].predicts(schema) {
		return -1
	}
	// A schema that has been seen before is late, unless it is provably after the next. The time of a statement
	// proves nothing, as it is that of its start.
	for i := last; i > 0 && (!h[i].At.Before(&schema.At) || h[i].Statement != 0 && h[i].At.Position == nil); i-- {
		if sameSchema(&h[i-1], schema) {
			return i - 1
		}
	}
	return -1
}

// droppedByCatalog reports whether the upstream's catalog has shown a column gone since the last schema.
func (h history) droppedByCatalog(name string) bool {
	for i := len(h) - 1; i >= 0 && h[i].IsDDL(); i-- {
		if isObserved(h[i]) && slices.Contains(h[i].Alterations, catalog.Alteration{From: name}) {
			return true
		}
	}
	return false
}

// inKnownOrder returns a schema's fields in the order of an entry that has the same ones, if there is one.
func (h history) inKnownOrder(fields []catalog.Field) []catalog.Field {
	for i := range h {
		if known := h[i].Fields; len(known) == len(fields) && hasAll(&catalog.Migration{Fields: fields}, &h[i]) {
			position := func(f catalog.Field) int {
				return slices.IndexFunc(known, func(other catalog.Field) bool { return other.Name == f.Name })
			}
			return slices.SortedFunc(slices.Values(fields), func(a, b catalog.Field) int { return position(a) - position(b) })
		}
	}
	return fields
}

// predicts reports whether the history ends with just the names that a schema has.
func (h history) predicts(schema *catalog.Migration) bool {
	columns := slices.DeleteFunc(trace(h), func(l *lineage) bool { return l.vanished })
	return len(columns) == len(schema.Fields) && !slices.Contains(namesakes(columns, schema.Fields), -1)
}

// insert adds an entry at its place, and returns that.
func (h *history) insert(m catalog.Migration) int {
	at := h.placeOf(&m.At).after
	*h = slices.Insert(*h, at, m)
	return at
}

// schemaBefore returns the last schema before an entry, or nil.
func (h history) schemaBefore(entry int) *catalog.Migration {
	for i := entry - 1; i >= 0; i-- {
		if !h[i].IsDDL() {
			return &h[i]
		}
	}
	return nil
}

// removesName reports whether an entry ends a name of the schema before it.
func (h history) removesName(entry int) bool {
	before := h.schemaBefore(entry)
	if before == nil || before.Adopted || h[entry].Overlaps {
		return false
	}
	if m := &h[entry]; !m.IsDDL() {
		return !hasAll(m, before)
	}
	return slices.ContainsFunc(h[entry].Alterations, func(a catalog.Alteration) bool { return a.From != "" })
}

// implied returns the schema before an entry, as having come back at a point after it.
func (h history) implied(entry int, at catalog.Point) catalog.Migration {
	again := *h.schemaBefore(entry)
	again.At = at
	again.Implied = true
	again.Fields = slices.Clone(again.Fields)
	for i := range again.Fields {
		again.Fields[i].Lineage = ""
	}
	return again
}
