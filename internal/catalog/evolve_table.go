package catalog

import (
	"slices"

	"github.com/ingestd/ingestd/internal/value"
)

// table migrates the stored table old, which may be nil, to the wanted table t. An incompatible
// change is allowed if old is empty: the table is then recreated.
func (e *evolution) table(old, t *Table) {
	if old == nil {
		e.create(t)
		if t.Name != DeadLetters {
			e.step("Create table %q.", t.Name)
		}
		return
	}
	steps, diagnostics := len(e.Steps), len(e.diagnostics)
	t.ID = old.ID
	t.Version = old.Version
	t.Past = old.Past
	if t.Name != old.Name {
		e.step("Rename table %q to %q.", old.Name, t.Name)
	}
	recheck := e.columns(old, t)
	if !slices.Equal(old.layout(), t.layout()) || t.Mirror != nil && len(old.Visible()) != len(t.Visible()) {
		if len(e.Steps) == steps && len(e.diagnostics) == diagnostics {
			e.step("Put the columns of table %q in another order, which `*` and an INSERT with no column list follow.", t.Name)
		}
		t.Version++
		t.Past = append(slices.Clip(t.Past), old.layout())
	}
	switch {
	case t.TTL == old.TTL:
	case t.TTL.Column == "":
		e.step("Let the rows of table %q no longer expire.", t.Name)
	default:
		e.step("DELETE THE ROWS of table %q once their %q is %s old.", t.Name, t.TTL.Column, t.TTL.age())
	}
	e.keys(old, t)
	e.placement(old, t)
	t.keepRowIndex(old)
	e.indexes(old, t)
	addedCheck := e.checks(old, t)

	switch {
	case len(e.diagnostics) > diagnostics && e.empty(old):
		e.Steps = e.Steps[:steps]
		e.diagnostics = e.diagnostics[:diagnostics]
		e.create(t)
		e.step("Create table %q again, as it is empty.", t.Name)
	case recheck || addedCheck:
		e.Recheck = append(e.Recheck, t)
	}
}

// columns carries over column identifiers. It reports whether the stored rows must be validated:
// against a new NOT NULL, a new generated column, or checks whose operands changed kind.
func (e *evolution) columns(old, t *Table) (recheck bool) {
	place := Place{Block: "table", Name: t.Name}
	lastID := uint32(0)
	for _, layout := range append(slices.Clip(old.Past), old.layout()) {
		for _, c := range layout {
			lastID = max(lastID, c.ID)
		}
	}
	kept := make([]bool, len(old.Columns))
	for i := range t.Columns {
		c := &t.Columns[i]
		at := old.Column(c.Name)
		if c.Lineage != "" {
			at = old.Lineage(c.Lineage)
		}
		if at >= 0 && t.Mirror != nil && c.Computed() != old.Columns[at].Computed() { // the name has passed to another column
			at = -1
		}
		if former := old.Column(c.RenamedFrom); at < 0 && former >= 0 {
			at = former
			if t.Column(c.RenamedFrom) >= 0 || kept[former] {
				e.refuse(place.Of("column", c.Name), "Column still declared",
					"Column %q cannot be renamed from %q, whose values another column of table %q keeps. Rename it first, and declare the other in a later change.", c.Name, c.RenamedFrom, t.Name)
				continue
			}
		}
		if at < 0 {
			lastID++
			c.ID = lastID
			recheck = recheck || c.NotNull && c.Initial == nil || c.Generated != ""
			e.addColumn(t, c, place.Of("column", c.Name))
			continue
		}
		was := old.Columns[at]
		kept[at] = true
		c.ID = was.ID
		if c.Lineage == "" {
			c.Initial = was.Initial
			if was.Initial.Unknown() { // a declared table has taken over, and no row needs it
				c.Initial = nil
			}
			if was.Lineage == "" {
				c.Withheld = was.Withheld
			}
		}
		recheck = recheck || c.NotNull && !was.NotNull || c.Type.Kind != was.Type.Kind && t.Checks != nil
		switch {
		case was.Withheld != "" && was.Lineage != "" && c.Lineage == "":
			e.refuse(place.Of("column", c.Name), "Column is withheld",
				"Column %q of table %q has unknown values. Run `ingestd settle` while the table is still a mirror's, or leave the column out.", c.Name, t.Name)
		case (was.Generated == "") != (c.Generated == ""):
			e.refuse(place.Of("column", c.Name), "Column would be lost",
				"Column %q of table %q cannot change between stored and generated. Declare the new one under another name.", c.Name, t.Name)
		case c.Generated != "" && old.Fingerprint(at) != t.Fingerprint(i):
			lastID++
			c.ID = lastID
			recheck = true
			e.step("Generate column %q of table %q anew, in the stored rows too.", c.Name, t.Name)
		default:
			e.alterColumn(t, was, *c, place.Of("column", c.Name))
		}
	}
	for at, c := range old.Columns {
		switch {
		case kept[at]:
		case c.Origin == OriginTopic:
			e.step("Forget which events wrote the rows of table %q.", t.Name)
		case c.Hidden && c.Lineage == "":
		case c.Generated != "":
			e.step("Drop the generated column %q of table %q.", c.Name, t.Name)
		case slices.Contains(t.DropColumns, c.Name):
			e.LosesData = true
			e.step("Drop column %q of table %q and ALL ITS VALUES.", c.Name, t.Name)
		case c.Hidden || t.Mirror != nil:
			e.step("Drop column %q of table %q.", c.Name, t.Name)
		default:
			e.refuse(place, "Column would be lost",
				"Table %q is stored with a column %[2]q, which the configuration no longer has. Put it back, add renamed_from = %[2]q to the column that it has become, "+
					"or give up its values with drop_columns = [%[2]q] in the table.", t.Name, c.Name)
		}
	}
	return recheck
}

func (e *evolution) addColumn(t *Table, c *Column, at Place) {
	switch {
	case c.Origin == OriginTopic:
		e.step("Note which event writes each row of table %q from now on.", t.Name)
	case c.Withheld != "":
		e.step("Add column %q to table %q, and withhold it.", c.Name, t.Name)
	case c.Hidden: // a change of key is refused instead
	case c.Generated != "":
		e.step("Add column %q to table %q, generated in the stored rows too.", c.Name, t.Name)
	case c.Initial == nil:
		e.step("Add column %q to table %q, with NULL in the stored rows.", c.Name, t.Name)
	case c.Initial.Varies:
		e.refuse(at, "Default differs by row",
			"The stored rows of table %q would all get one value of the default of %q. Add the column without it, set it with UPDATE, and then add the default.", t.Name, c.Name)
	default:
		e.step("Add column %q to table %q, with its default in the stored rows.", c.Name, t.Name)
	}
}

func (e *evolution) alterColumn(t *Table, was, c Column, at Place) {
	if c.Name != was.Name {
		e.step("Rename column %q of table %q to %q.", was.Name, t.Name, c.Name)
	}
	if c.Hidden && !was.Hidden && !c.Replaced {
		e.step("Withhold column %q of table %q.", c.Name, t.Name)
	}
	if was.Hidden && !c.Hidden {
		e.step("Serve column %q of table %q.", c.Name, t.Name)
	}
	switch {
	case c.Type.Plain() == was.Type.Plain(): // json and jsonb are stored alike, and data format 1 has json for both
	case value.Widens(was.Type, c.Type), value.ArrayToJSON(was.Type, c.Type):
		e.step("Widen column %q of table %q from %s to %s.", c.Name, t.Name, was.Type, c.Type)
	case t.Mirror != nil:
		e.refuse(at, "Type does not fit the stored data",
			"Column %q of table %q is stored as %s, and %s cannot hold all its values. Put the type back, add a generated column of the new type, "+
				"or exclude the column for one reload, after which it starts again with unknown values.", c.Name, t.Name, was.Type, c.Type)
	default:
		e.refuse(at, "Type does not fit the stored data",
			"Column %q of table %q is stored as %s, and %s cannot hold all its values. Put the type back, or add a column of the new type and copy the values with UPDATE.",
			c.Name, t.Name, was.Type, c.Type)
	}
	if c.NotNull != was.NotNull || c.Default != was.Default || c.Encoding != was.Encoding || c.From != was.From {
		e.step("Change how column %q of table %q takes its values from now on.", c.Name, t.Name)
	}
}

// sameKeys reports whether the columns was of old and the columns now of t encode to the same keys.
func sameKeys(old *Table, was []int, t *Table, now []int) bool {
	return slices.EqualFunc(was, now, func(a, b int) bool {
		return old.Columns[a].ID == t.Columns[b].ID && value.SameKeys(old.Columns[a].Type, t.Columns[b].Type)
	})
}

func (t *Table) filterColumns() []int {
	if t.Filter == nil {
		return nil
	}
	return []int{*t.Filter}
}

// keys rejects changes to the primary key or the range filter, which would change the key of every
// row.
func (e *evolution) keys(old, t *Table) {
	const remedy = "Put it back, or declare a new table and copy the rows with INSERT … SELECT."
	place := Place{Block: "table", Name: t.Name}
	if !sameKeys(old, old.Key, t, t.Key) {
		e.refuse(place.Of("primary_key", ""), "Key does not fit the stored data",
			"The rows of table %q are stored by (%s), and neither those columns nor their kinds of type can change. %s", t.Name, commaList(old.Names(old.Key)), remedy)
	}
	if !sameKeys(old, old.filterColumns(), t, t.filterColumns()) {
		e.refuse(place.Of("range_filter", ""), "Range filter does not fit the stored data",
			"A range filter is part of every stored row's key, so that of table %q cannot be added, changed or removed. %s", t.Name, remedy)
	}
}

// indexes carries over each index whose keys are unchanged, even if it was renamed.
func (e *evolution) indexes(old, t *Table) {
	left := slices.Clone(old.Indexes)
	for _, index := range t.Indexes {
		i := slices.IndexFunc(left, func(was *Index) bool {
			return was.Unique == index.Unique && was.Hashed == index.Hashed && sameKeys(old, was.Columns, t, index.Columns)
		})
		if i < 0 {
			index.ID = e.newID()
			index.Backfilling = !e.empty(old)
			e.step("Add index %q to table %q%s.", index.Name, t.Name, backfillNote(index.Backfilling))
			continue
		}
		index.ID = left[i].ID
		index.Backfilling = left[i].Backfilling
		if index.Name != left[i].Name {
			e.step("Rename index %q of table %q to %q.", left[i].Name, t.Name, index.Name)
		}
		left = slices.Delete(left, i, i+1)
	}
	for _, index := range left {
		e.step("Drop the stored index %q of table %q.", index.Name, t.Name)
	}
}

// checks describes the changes to check constraints, and reports whether any was added.
func (e *evolution) checks(old, t *Table) (added bool) {
	for _, c := range t.Checks {
		if !slices.Contains(old.Checks, c) {
			added = true
			e.step("Add check %q to table %q, if every stored row passes it.", c.Name, t.Name)
		}
	}
	for _, c := range old.Checks {
		if !slices.Contains(t.Checks, c) {
			e.step("Drop the stored check %q of table %q.", c.Name, t.Name)
		}
	}
	return added
}
