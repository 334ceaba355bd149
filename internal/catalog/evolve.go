package catalog

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/kv"
)

// Change is the way from one catalog to the next.
type Change struct {
	// Next is the stored catalog itself if nothing changes.
	Next *Catalog
	// Steps says what changes, a sentence each.
	Steps []string
	// Waiting says what is left out until a mirror makes its table.
	Waiting []string
	// Loses says that it drops a table or a column that has data.
	Loses   bool
	Dropped []kv.Keyspace
	// Recheck lists the tables of Next that have a constraint which their stored rows have yet to pass.
	Recheck []*Table
}

// Evolve works out the change that a configuration asks for. empty tells which
// stored tables have no rows. The error joins a *Mistake for each request that
// would lose or misread stored data.
func Evolve(stored, wanted *Catalog, empty func(*Table) bool) (*Change, error) {
	e := &evolution{stored: stored, empty: empty, Change: Change{Next: &Catalog{Version: stored.Version, LastID: stored.LastID}}}
	wanted = wanted.Clone()
	taken := map[*Table]bool{}
	for _, t := range wanted.Tables {
		old := stored.Table(t.Name)
		if former := stored.Table(t.RenamedFrom); old == nil && former != nil {
			old = former
			if wanted.Table(former.Name) != nil || taken[former] {
				e.refuse(Place{Block: "table", Name: t.Name}, "Table still declared",
					"Table %q cannot be renamed from %q, whose rows another table of the configuration keeps. Rename it first, and declare the other in a later change.", t.Name, former.Name)
				old = nil
			}
		}
		taken[old] = true
		if old != nil && (old.Join == nil) != (t.Join == nil) {
			taken[old] = false
			old = nil
		}
		if t.Join != nil {
			e.joinIndex(old, t)
		} else {
			e.table(old, t)
		}
		e.Next.Tables = append(e.Next.Tables, t)
	}
	for _, t := range stored.Tables {
		if !taken[t] {
			e.drop(t, wanted)
		}
	}
	e.triggers(wanted)
	e.pipelines(wanted)
	e.markers()
	e.sinks(wanted)
	e.shards(wanted)
	e.repairs()
	if err := errors.Join(e.diagnostics...); err != nil {
		return nil, err
	}
	if same(stored, e.Next) {
		return &Change{Next: stored}, nil
	}
	e.Next.Version++
	e.Dropped = stored.ChangeTo(e.Next).Dropped
	return &e.Change, nil
}

// same compares what would be stored.
func same[T Catalog | Table](a, b *T) bool {
	x, errX := json.Marshal(a)
	y, errY := json.Marshal(b)
	return errX == nil && errY == nil && string(x) == string(y)
}

type evolution struct {
	Change
	stored      *Catalog
	empty       func(*Table) bool
	diagnostics []error
}

func (e *evolution) newID() uint32 { return e.Next.newID() }

func (e *evolution) step(format string, args ...any) {
	e.Steps = append(e.Steps, fmt.Sprintf(format, args...))
}

func (e *evolution) refuse(at Place, summary, format string, args ...any) {
	e.diagnostics = append(e.diagnostics, &Diagnostic{Place: at, Summary: summary, Detail: fmt.Sprintf(format, args...)})
}

func (e *evolution) create(t *Table) {
	t.ID = e.newID()
	t.Version = 1
	t.Past = nil
	for at := range t.Columns {
		t.Columns[at].ID = uint32(at + 1)
		t.Columns[at].Initial = nil
	}
	for _, index := range t.Indexes {
		index.ID = e.newID()
		index.Backfilling = false
	}
}

func (e *evolution) drop(t *Table, wanted *Catalog) {
	switch {
	case t.Join != nil:
		e.step("Drop join index %q.", t.Name)
	case e.empty(t):
		e.step("Drop table %q, which is empty.", t.Name)
	case slices.Contains(wanted.DropTables, t.Name):
		e.Loses = true
		e.step("Drop table %q and ALL ITS ROWS.", t.Name)
	default:
		e.refuse(Place{}, "Table would be lost",
			"The store has rows in table %[1]q, which the configuration no longer has. Put it back, add renamed_from = %[1]q to the table that it has become, "+
				"or give up its rows with drop_tables = [%[1]q].", t.Name)
	}
}

// hasRows reports whether a table of the next catalog starts with any.
func (e *evolution) hasRows(t *Table) bool {
	old := e.stored.TablesByID()[t.ID]
	return t.Backfilling() || old != nil && !e.empty(old)
}

// joinIndex keeps a join index whose rows would be the same, and otherwise makes a new one.
func (e *evolution) joinIndex(old, t *Table) {
	sides := []*Table{e.Next.Table(t.Join.Sides[0]), e.Next.Table(t.Join.Sides[1])}
	if slices.Contains(t.Join.Sides[:], DeadLetters) { // a dead letter must be stored, whatever a join makes of it
		e.refuse(Place{Block: "join_index", Name: t.Name}.Of("sql", ""), "Invalid join index", "A join index cannot follow %s. Join it in a query instead.", DeadLetters)
	}
	t.Join.Meaning += fmt.Sprintf(" of %d and %d", sides[0].ID, sides[1].ID)
	// One that is half filled cannot wait for another fill, as it would miss changes meanwhile.
	overtaken := old != nil && old.Backfilling() && e.stored.Kept(old) && e.Next.Backfills() != nil
	if old != nil && old.Join.Meaning == t.Join.Meaning && !overtaken {
		t.ID = old.ID
		t.Version = old.Version
		t.Columns = old.Columns
		t.Join.Backfilling = old.Join.Backfilling
		e.indexes(old, t)
		return
	}
	e.create(t)
	t.Join.Backfilling = slices.ContainsFunc(sides, e.hasRows)
	verb := "Create"
	if old != nil {
		verb = "Replace"
	}
	e.step("%s join index %q%s.", verb, t.Name, filled(t.Join.Backfilling))
}

func filled(filling bool) string {
	if filling {
		return ", and fill it while ingestion goes on"
	}
	return ""
}

func (e *evolution) triggers(wanted *Catalog) {
	find := func(c *Catalog, name string) int {
		return slices.IndexFunc(c.Triggers, func(g Trigger) bool { return g.Name == name })
	}
	e.Next.Triggers = slices.DeleteFunc(slices.Clone(wanted.Triggers), func(g Trigger) bool { return g.Disabled })
	for _, g := range e.Next.Triggers {
		if i := find(e.stored, g.Name); i < 0 {
			e.step("Add trigger %q on table %q, for changes from now on.", g.Name, g.Table)
		} else if e.stored.Triggers[i] != g {
			e.step("Change trigger %q on table %q, for changes from now on.", g.Name, g.Table)
		}
	}
	for _, g := range e.stored.Triggers {
		if find(e.Next, g.Name) < 0 {
			e.step("Drop trigger %q on table %q.", g.Name, g.Table)
		}
	}
}

func list(names []string) string { return strings.Join(names, ", ") }
