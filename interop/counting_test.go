//go:build interop && linux

package interop

import (
	"fmt"
	"maps"
	"strings"
	"testing"
)

// countingConfig gives each table a copy with audit triggers, and a counter rule. It has no order_by and no key.
func countingConfig(db workload) string {
	var hcl strings.Builder
	for i, topic := range db.topics(changedTables) {
		table := changedTables[i]
		key := ""
		if table == items {
			key = `primary_key = ["id"]`
		}
		fmt.Fprintf(&hcl, countingTable, table, topic, key)
		for op, values := range map[string]string{
			"insert": "new.id, '', new.state",
			"update": "new.id, old.state, new.state",
			"delete": "old.id, old.state, ''",
		} {
			fmt.Fprintf(&hcl, auditTrigger, table, op, values)
		}
	}
	return hcl.String()
}

const countingTable = `
table "%[1]s" {
  column "id" { type = "bigint" }
  column "state" { type = "text" }
  %[3]s
}

table "%[1]s_audit" {
  column "op" { type = "text" }
  column "id" { type = "bigint" }
  column "was" { type = "text" }
  column "became" { type = "text" }
}

table "%[1]s_counts" {
  column "op" { type = "text" }
  column "id" { type = "bigint" }
  column "n" { type = "bigint" }
  primary_key = ["op", "id"]
}

pipeline "%[1]s" {
  source = "main"
  topics = [%[2]q]
  format = "debezium"
  table  = "%[1]s"
}

pipeline "%[1]s_counts" {
  source = "main"
  topics = [%[2]q]
  format = "debezium"
  column "id" { type = "bigint" }
  rule = <<-SQL
    INSERT INTO %[1]s_counts (op, id, n) SELECT _op, id, 1 FROM event
    ON CONFLICT (op, id) DO UPDATE SET n = n + 1
  SQL
}
`

const auditTrigger = `
trigger "%[1]s_%[2]s" {
  table = "%[1]s"
  after = "%[2]s"
  sql   = "INSERT INTO %[1]s_audit (op, id, was, became) VALUES ('%[2]s', %[3]s)"
}
`

// mustHaveBeenSent tells a loss of Debezium's from one of ingestd's.
func mustHaveBeenSent(t *testing.T, changes []change, events stream) {
	t.Helper()
	ops := map[string]string{"r": "insert", "c": "insert", "u": "update", "d": "delete"}
	sent := changeCounts{}
	for _, e := range events {
		sent[change{Table: e.table, Op: ops[e.op], ID: e.changedRow().id, Became: e.after.State}]++
	}
	for _, c := range changes {
		// PostgreSQL does not send the old state.
		c.Was = ""
		sent[c]--
		if sent[c] < 0 {
			t.Fatalf("Debezium has lost a change: %+v", c)
		}
	}
}

// changeCounts says how often each change has happened.
type changeCounts map[change]int

// mustAgree compares the daemon's rows, counters and audit of one table with the database's.
func mustAgree(t *testing.T, d *daemon, db workload, table string, changes []change, doubts map[rowID]int) {
	t.Helper()
	// read takes a query whose columns are fields of change, and a count n.
	read := func(sql string) changeCounts {
		got := changeCounts{}
		for _, r := range query[struct {
			change
			N int
		}](t, d, sql) {
			r.Table = table
			got[r.change] += r.N
		}
		return got
	}
	rows, counts, audit := changeCounts{}, changeCounts{}, changeCounts{}
	for _, r := range db.rows(t, table) {
		rows[change{Table: table, ID: r.ID, Became: r.State}]++
	}
	for _, c := range changes {
		if c.Table == table {
			counts[change{Table: table, Op: c.Op, ID: c.ID}]++
			audit[c]++
		}
	}
	// A keyed row ends right whether or not an undecidable event is applied again.
	rowDoubts := doubts
	if table == items {
		rowDoubts = nil
	}
	mustMatchCounts(t, "rows", read("SELECT id, state AS became, 1 AS n FROM "+table), rows, rowDoubts)
	mustMatchCounts(t, "counters", read("SELECT * FROM "+table+"_counts"), counts, doubts)
	mustMatchCounts(t, "audit", read("SELECT op, id, was, became, 1 AS n FROM "+table+"_audit"), audit, doubts)
}

// mustMatchCounts lets a count be off only by the number of its row's undecidable events.
func mustMatchCounts(t *testing.T, what string, got, want changeCounts, doubts map[rowID]int) {
	t.Helper()
	if len(want) == 0 {
		t.Fatalf("the database has no %s", what)
	}
	all := maps.Clone(got)
	maps.Copy(all, want)
	wrong := 0
	for c := range all {
		if max(got[c]-want[c], want[c]-got[c]) <= doubts[rowID{c.Table, c.ID}] {
			continue
		}
		// A few examples say enough.
		wrong++
		if wrong <= 3 {
			t.Errorf("%s: %+v counts %d, want %d", what, c, got[c], want[c])
		}
	}
	if wrong > 0 {
		t.Errorf("%s: %d of %d counts are wrong", what, wrong, len(all))
	}
}
