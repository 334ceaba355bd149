//go:build interop && linux

package interop

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

// The types of the columns that come and go. Both databases know them by these names, apart from the time.
const (
	typeInt         = "integer"
	typeBigint      = "bigint"
	typeText        = "varchar(20)"
	typeLongText    = "varchar(60)"
	typeDecimal     = "decimal(8,2)"
	typeLongDecimal = "decimal(14,4)"
	typeBool        = "boolean"
	typeTime        = "time of the insert"
	typeInterval    = "interval"
	typeUnsigned    = "bigint unsigned"
	typeParent      = "reference to items"
)

type evolvingColumn struct {
	name, typ string
	notNull   bool
}

// evolvingTable starts with the column id, which is its key if it has one. Ids are drawn from few, so that they are used again.
type evolvingTable struct {
	name    string
	keyless bool
	// fixed are written but never migrated.
	fixed, columns []evolvingColumn
	// dropped has the names that can be added again.
	dropped []string
	// needsUpstream says that the stream lacks some of its changes, whatever the connector's settings.
	needsUpstream bool
	// generated is a column that PostgreSQL sends only in snapshots.
	generated string
}

// evolving is a database under random writes and migrations. One goroutine makes them all, so a seed gives one history.
type evolving struct {
	*origin
	random *rand.Rand
	tables []*evolvingTable
	// items is the table that others refer to, and notes is the one that gets new names.
	items, notes *evolvingTable
	// serial numbers new names, and renames those of notes.
	serial, renames int
	// happened counts the migrations of each kind.
	happened map[string]int
}

const evolvingIDs = 150

func newEvolving(t *testing.T, o *origin) *evolving {
	t.Helper()
	t.Logf("seed %d", *seed)
	e := &evolving{origin: o, random: rand.New(rand.NewPCG(*seed, 0)), happened: map[string]int{}}
	e.items = e.create(t, &evolvingTable{name: "items"}, "id integer PRIMARY KEY", "")
	e.notes = e.create(t, &evolvingTable{name: "notes0"}, "id integer PRIMARY KEY", "")
	e.create(t, &evolvingTable{name: "visits", keyless: true}, "id integer NOT NULL", "")
	if o.isMySQL() {
		e.create(t, &evolvingTable{name: "counters", fixed: []evolvingColumn{{"big", typeUnsigned, false}}}, "id integer PRIMARY KEY, big bigint unsigned", "")
		// InnoDB cascades below the binlog.
		e.create(t, &evolvingTable{name: "children", fixed: []evolvingColumn{{"parent", typeParent, false}}, needsUpstream: true},
			"id integer PRIMARY KEY, parent integer, FOREIGN KEY (parent) REFERENCES items (id) ON DELETE CASCADE", "")
	} else {
		o.exec(t, "ALTER TABLE visits REPLICA IDENTITY FULL")
		e.create(t, &evolvingTable{name: "totals", fixed: []evolvingColumn{{"span", typeInterval, false}}, generated: "twice"},
			"id integer PRIMARY KEY, twice integer GENERATED ALWAYS AS (id * 2) STORED, span interval", "")
		// Its changes are sent under the names of its partitions.
		e.create(t, &evolvingTable{name: "readings", needsUpstream: true}, "id integer PRIMARY KEY", "PARTITION BY RANGE (id)")
		o.exec(t, "CREATE TABLE readings_low PARTITION OF readings FOR VALUES FROM (0) TO (%d)", evolvingIDs/2)
		o.exec(t, "CREATE TABLE readings_high PARTITION OF readings DEFAULT")
	}
	for _, tb := range e.tables {
		for range evolvingIDs / 2 {
			e.insert(t, tb, e.random.IntN(evolvingIDs))
		}
	}
	return e
}

func (e *evolving) create(t *testing.T, tb *evolvingTable, definitions, options string) *evolvingTable {
	t.Helper()
	for _, typ := range []string{typeInt, typeText, typeDecimal, typeInt, typeBool} {
		c := evolvingColumn{name: e.newName(), typ: typ}
		tb.columns = append(tb.columns, c)
		definitions += ", " + c.name + " " + typ
	}
	e.exec(t, "CREATE TABLE %s (%s) %s", tb.name, definitions, options)
	e.tables = append(e.tables, tb)
	return tb
}

func (e *evolving) newName() string {
	e.serial++
	return fmt.Sprint("c", e.serial)
}

// literal returns a value for a column. Numbers are never zero, which is what Debezium sends for a default that it cannot evaluate.
func (e *evolving) literal(c evolvingColumn) string {
	r := e.random
	if !c.notNull && r.IntN(5) == 0 {
		return "NULL"
	}
	switch c.typ {
	case typeInt:
		return fmt.Sprint(1 + r.IntN(1000))
	case typeBigint:
		return fmt.Sprint(1 + r.Int64N(1<<60))
	case typeUnsigned:
		return fmt.Sprint(r.Uint64())
	case typeDecimal:
		return fmt.Sprintf("%d.%02d", 1+r.IntN(1000), r.IntN(100))
	case typeLongDecimal:
		return fmt.Sprintf("%d.%04d", 1+r.IntN(1e9), r.IntN(1e4))
	case typeBool:
		return pick(r, []string{"true", "false"})
	case typeTime:
		return fmt.Sprintf("'2020-02-%02d 10:00:00.%06d'", 1+r.IntN(28), r.IntN(1e6))
	case typeInterval:
		return fmt.Sprintf("'%d seconds'", 1+r.IntN(80_000))
	case typeParent:
		return fmt.Sprintf("(SELECT min(id) FROM items WHERE id >= %d)", r.IntN(evolvingIDs))
	}
	return fmt.Sprintf("'w%d'", r.IntN(1000))
}

// insert does nothing if the key is in use. A table with no key often gets the row twice.
func (e *evolving) insert(t *testing.T, tb *evolvingTable, id int) {
	t.Helper()
	names, values := "id", fmt.Sprint(id)
	for _, c := range slices.Concat(tb.fixed, tb.columns) {
		names += ", " + e.quote(c.name)
		values += ", " + e.literal(c)
	}
	if tb.keyless && e.random.IntN(3) == 0 {
		values += "), (" + values
	}
	e.exec(t, "INSERT INTO %s (%s) VALUES (%s) %s", tb.name, names, values, e.either("ON CONFLICT DO NOTHING", "ON DUPLICATE KEY UPDATE id = id"))
}

// touch is sure to send an event with the table's present columns.
func (e *evolving) touch(t *testing.T, tb *evolvingTable) {
	t.Helper()
	e.serial++
	e.insert(t, tb, evolvingIDs+e.serial)
}

// change makes some random writes.
func (e *evolving) change(t *testing.T, statements int) {
	t.Helper()
	for range statements {
		tb, id := pick(e.random, e.tables), e.random.IntN(evolvingIDs)
		where := fmt.Sprint("id = ", id)
		if tb.keyless && e.random.IntN(2) == 0 { // only one of any duplicates
			where = e.either("ctid = (SELECT min(ctid) FROM "+tb.name+" WHERE "+where+")", where+" LIMIT 1")
		}
		switch n := e.random.IntN(10); {
		case n < 4:
			e.insert(t, tb, id)
		case n < 8:
			c := pick(e.random, slices.Concat(tb.fixed, tb.columns))
			e.exec(t, "UPDATE %s SET %s = %s WHERE %s", tb.name, e.quote(c.name), e.literal(c), where)
		default:
			e.exec(t, "DELETE FROM %s WHERE %s", tb.name, where)
		}
	}
}

// alter logs the statement, so that a failure can be traced to it.
func (e *evolving) alter(t *testing.T, tb *evolvingTable, format string, args ...any) {
	t.Helper()
	statement := "ALTER TABLE " + tb.name + " " + strings.TrimSpace(fmt.Sprintf(format, args...))
	t.Log(statement)
	e.exec(t, "%s", statement)
}
