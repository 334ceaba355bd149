//go:build interop && linux

package interop

import (
	"fmt"
	"math/rand/v2"
	"strings"
)

// The tables of the deduplication tests all have the columns id and state.
const (
	items  = "items"  // id is its key
	visits = "visits" // it has no key, and only grows
	pings  = "pings"  // the same, but its topic has one partition
)

var (
	keylessTables = []string{visits, pings}
	changedTables = []string{items, visits, pings}
)

// states are so few that one key's events often differ in nothing but their positions.
var states = []string{"a", "b"}

const (
	// hotKeys is how many ids, from 0, the small transactions contend for.
	hotKeys = 12
	// bulkStart is the first id of the large transactions. From it on, no transaction makes the same change twice.
	bulkStart = 1000
)

// flip is an assignment that gives a row the other state.
const flip = "state = CASE state WHEN 'a' THEN 'b' ELSE 'a' END"

func insertIfMissing(id int, state string) string {
	return fmt.Sprintf("INSERT INTO items (id, state) SELECT %[1]d, '%[2]s' WHERE NOT EXISTS (SELECT 1 FROM items WHERE id = %[1]d)", id, state)
}

// insertIdentical returns a statement that adds n rows that are the same to a keyless table.
func insertIdentical(r *rand.Rand, n int) string {
	row := fmt.Sprintf("(%d, '%s')", r.IntN(hotKeys), pick(r, states))
	return fmt.Sprintf("INSERT INTO %s (id, state) VALUES %s%s", pick(r, keylessTables), row, strings.Repeat(", "+row, n-1))
}

// hotStatements returns the statements of a small transaction.
func hotStatements(r *rand.Rand) []string {
	statements := make([]string, 1+r.IntN(4))
	for i := range statements {
		statements[i] = hotStatement(r)
	}
	return statements
}

// hotStatement returns a random change to the hot keys, in SQL that both databases read. It may violate the key.
// It never changes a key: see changeKey.
func hotStatement(r *rand.Rand) string {
	id := r.IntN(hotKeys)
	switch n := r.IntN(100); {
	case n < 30:
		return insertIfMissing(id, pick(r, states))
	case n < 50:
		return fmt.Sprintf("UPDATE items SET %s WHERE id = %d", flip, id)
	case n < 60:
		return strings.Repeat(fmt.Sprintf("UPDATE items SET %s WHERE id = %d;", flip, id), 4)
	case n < 70:
		return fmt.Sprintf("UPDATE items SET %s WHERE id BETWEEN %d AND %d", flip, id, id+3)
	case n < 88:
		return fmt.Sprintf("DELETE FROM items WHERE id BETWEEN %d AND %d", id, id+r.IntN(3))
	}
	return insertIdentical(r, 1+r.IntN(4))
}

// change is one change to one row. A change of key is a delete and an insert, as Debezium sends it.
type change struct {
	Table, Op string
	ID        int64
	// Was and Became are states, and empty where there is no row.
	Was, Became string
}

// row is a row of any of the tables.
type row struct {
	ID    int64
	State string
}

// rowID names a row of items, or all the rows of a keyless table that have one id.
type rowID struct {
	table string
	id    int64
}
