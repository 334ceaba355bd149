//go:build interop && linux

package interop

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// migration is a kind of change to a table. apply reports false if the table has nothing to make it of.
type migration struct {
	name  string
	apply func(e *evolving, t *testing.T, tb *evolvingTable) bool
}

// tracedMigrations show in the stream, as long as an event follows each.
var tracedMigrations = []migration{
	{"add a nullable column", (*evolving).addNullable},
	{"add a column with a constant default", (*evolving).addConstant},
	{"add a nullable column with a default", (*evolving).addNullableWithDefault},
	{"add a column with the time as its default", (*evolving).addTime},
	{"add a column with a volatile default", (*evolving).addVolatile},
	{"drop a column", (*evolving).dropAny},
	{"drop the last column", (*evolving).dropLast},
	{"add a dropped column again", (*evolving).addAgain},
	{"rename a column in the middle", (*evolving).renameMiddle},
	{"rename the last column", (*evolving).renameLast},
	{"change a column's letter case", (*evolving).changeCase},
	{"widen a type", (*evolving).widen},
	{"change to a type that rounds", (*evolving).round},
	{"change to an incompatible type", (*evolving).makeText},
	{"truncate", (*evolving).truncate},
	{"rename a table", (*evolving).renameTable},
}

// tracelessMigrations do not show in the stream of a connector with its defaults, so only an upstream can follow them.
var tracelessMigrations = []migration{
	{"drop the last column and add it again", (*evolving).replaceLast},
	{"drop a column and give its name to another", (*evolving).takeName},
	{"change values along with a type", (*evolving).rewrite},
	{"truncate a table with no key", (*evolving).truncateKeyless},
}

// migrate makes each of some migrations once, in a random order, and calls between after each.
func (e *evolving) migrate(t *testing.T, kinds []migration, between func()) {
	t.Helper()
	queue := slices.Clone(kinds)
	e.random.Shuffle(len(queue), func(i, j int) { queue[i], queue[j] = queue[j], queue[i] })
	for attempts := 0; len(queue) > 0 && attempts < 100*len(kinds); attempts++ {
		kind, tb := queue[0], pick(e.random, e.tables)
		queue = queue[1:]
		if !kind.apply(e, t, tb) {
			queue = append(queue, kind)
			continue
		}
		e.happened[kind.name]++
		e.touch(t, tb)
		between()
	}
}

func (e *evolving) mustHaveHad(t *testing.T, kinds []migration) {
	t.Helper()
	for _, kind := range kinds {
		if e.happened[kind.name] == 0 {
			t.Errorf("the run did not %s", kind.name)
		}
	}
}

func (e *evolving) newColumn(notNull bool) evolvingColumn {
	return evolvingColumn{e.newName(), pick(e.random, []string{typeInt, typeText, typeDecimal, typeBool}), notNull}
}

func (e *evolving) definition(c evolvingColumn) string {
	typ := c.typ
	if typ == typeTime {
		typ = e.either("timestamptz", "datetime(6)")
	}
	if c.notNull {
		typ += " NOT NULL"
	}
	return e.quote(c.name) + " " + typ
}

// add puts some of MySQL's columns in the middle.
func (e *evolving) add(t *testing.T, tb *evolvingTable, c evolvingColumn, options string) bool {
	at := len(tb.columns)
	if e.isMySQL() && e.random.IntN(3) == 0 {
		at = 1 + e.random.IntN(at)
		options += " AFTER " + e.quote(tb.columns[at-1].name)
	}
	e.alter(t, tb, "ADD COLUMN %s %s", e.definition(c), options)
	tb.columns = slices.Insert(tb.columns, at, c)
	return true
}

func (e *evolving) addNullable(t *testing.T, tb *evolvingTable) bool {
	return e.add(t, tb, e.newColumn(false), "")
}

func (e *evolving) addConstant(t *testing.T, tb *evolvingTable) bool {
	c := e.newColumn(true)
	return e.add(t, tb, c, "DEFAULT "+e.literal(c))
}

func (e *evolving) addNullableWithDefault(t *testing.T, tb *evolvingTable) bool {
	c := e.newColumn(false)
	return e.add(t, tb, c, "DEFAULT "+e.literal(evolvingColumn{typ: c.typ, notNull: true}))
}

func (e *evolving) addTime(t *testing.T, tb *evolvingTable) bool {
	return e.add(t, tb, evolvingColumn{e.newName(), typeTime, true}, "DEFAULT "+e.either("now()", "CURRENT_TIMESTAMP(6)"))
}

// addVolatile gives each row a value of its own. MySQL refuses a random one under a binlog.
func (e *evolving) addVolatile(t *testing.T, tb *evolvingTable) bool {
	return e.add(t, tb, evolvingColumn{e.newName(), typeInt, true}, "DEFAULT "+e.either("1 + floor(random() * 1000)", "(id + 1)"))
}

func (e *evolving) addAgain(t *testing.T, tb *evolvingTable) bool {
	if len(tb.dropped) == 0 {
		return false
	}
	c := e.newColumn(false)
	c.name = tb.dropped[0]
	tb.dropped = tb.dropped[1:]
	return e.add(t, tb, c, "")
}

// drop leaves enough columns for one to be in the middle.
func (e *evolving) drop(t *testing.T, tb *evolvingTable, at int) bool {
	if len(tb.columns) <= 3 {
		return false
	}
	e.alter(t, tb, "DROP COLUMN %s", e.quote(tb.columns[at].name))
	tb.dropped = append(tb.dropped, tb.columns[at].name)
	tb.columns = slices.Delete(tb.columns, at, at+1)
	return true
}

func (e *evolving) dropAny(t *testing.T, tb *evolvingTable) bool {
	return e.drop(t, tb, e.random.IntN(len(tb.columns)))
}

func (e *evolving) dropLast(t *testing.T, tb *evolvingTable) bool {
	return e.drop(t, tb, len(tb.columns)-1)
}

func (e *evolving) rename(t *testing.T, tb *evolvingTable, at int, name string) bool {
	e.alter(t, tb, "RENAME COLUMN %s TO %s", e.quote(tb.columns[at].name), e.quote(name))
	tb.columns[at].name = name
	return true
}

func (e *evolving) renameMiddle(t *testing.T, tb *evolvingTable) bool {
	return e.rename(t, tb, e.random.IntN(len(tb.columns)-1), e.newName())
}

func (e *evolving) renameLast(t *testing.T, tb *evolvingTable) bool {
	return e.rename(t, tb, len(tb.columns)-1, e.newName())
}

func (e *evolving) changeCase(t *testing.T, tb *evolvingTable) bool {
	at := e.random.IntN(len(tb.columns))
	name := strings.ToUpper(tb.columns[at].name)
	return name != tb.columns[at].name && e.rename(t, tb, at, name)
}

// retype gives a random column another type, if changes has one for it.
func (e *evolving) retype(t *testing.T, tb *evolvingTable, changes map[string]string) bool {
	c := &tb.columns[e.random.IntN(len(tb.columns))]
	to, found := changes[c.typ]
	if !found {
		return false
	}
	c.typ = to
	if e.isMySQL() {
		e.alter(t, tb, "MODIFY %s", e.definition(*c))
	} else {
		e.alter(t, tb, "ALTER %s TYPE %s", e.quote(c.name), to)
	}
	return true
}

func (e *evolving) widen(t *testing.T, tb *evolvingTable) bool {
	return e.retype(t, tb, map[string]string{typeInt: typeBigint, typeText: typeLongText, typeDecimal: typeLongDecimal})
}

func (e *evolving) round(t *testing.T, tb *evolvingTable) bool {
	return e.retype(t, tb, map[string]string{typeDecimal: typeInt, typeLongDecimal: typeBigint})
}

func (e *evolving) makeText(t *testing.T, tb *evolvingTable) bool {
	return e.retype(t, tb, map[string]string{typeInt: typeText, typeBigint: typeText})
}

// truncate spares the tables that halt when one is sent: those with no key, and those that are merged from
// several names. MySQL refuses it for a table that another refers to.
func (e *evolving) truncate(t *testing.T, tb *evolvingTable) bool {
	if tb.keyless || tb == e.notes && !e.isMySQL() || tb == e.items && e.isMySQL() {
		return false
	}
	return e.refill(t, tb)
}

func (e *evolving) truncateKeyless(t *testing.T, tb *evolvingTable) bool {
	return tb.keyless && e.refill(t, tb)
}

func (e *evolving) refill(t *testing.T, tb *evolvingTable) bool {
	t.Log("TRUNCATE", tb.name)
	e.exec(t, "TRUNCATE %s", tb.name)
	for range evolvingIDs / 5 {
		e.insert(t, tb, e.random.IntN(evolvingIDs))
	}
	return true
}

func (e *evolving) renameTable(t *testing.T, tb *evolvingTable) bool {
	if tb != e.notes {
		return false
	}
	e.renames++
	name := fmt.Sprint("notes", e.renames)
	e.alter(t, tb, "RENAME TO %s", name)
	tb.name = name
	return true
}

func (e *evolving) replaceLast(t *testing.T, tb *evolvingTable) bool {
	c := tb.columns[len(tb.columns)-1]
	if c.notNull || !e.dropLast(t, tb) {
		return false
	}
	tb.dropped = tb.dropped[:len(tb.dropped)-1]
	e.alter(t, tb, "ADD COLUMN %s", e.definition(c))
	tb.columns = append(tb.columns, c)
	return true
}

func (e *evolving) takeName(t *testing.T, tb *evolvingTable) bool {
	at := e.random.IntN(len(tb.columns) - 1)
	name := tb.columns[at].name
	if !e.drop(t, tb, at) {
		return false
	}
	tb.dropped = tb.dropped[:len(tb.dropped)-1]
	return e.rename(t, tb, at, name)
}

// rewrite changes every value of a column with no event. MySQL has no USING, so there the binlog is off for an update.
func (e *evolving) rewrite(t *testing.T, tb *evolvingTable) bool {
	c := pick(e.random, tb.columns)
	switch {
	case c.typ != typeInt && c.typ != typeDecimal:
		return false
	case e.isMySQL():
		t.Log("an unlogged UPDATE of", tb.name, c.name)
		e.exec(t, "SET sql_log_bin = 0; UPDATE %s SET %[2]s = %[2]s + 1; SET sql_log_bin = 1", tb.name, e.quote(c.name))
	default:
		e.alter(t, tb, "ALTER %[1]s TYPE %[2]s USING %[1]s + 1", e.quote(c.name), c.typ)
	}
	return true
}
