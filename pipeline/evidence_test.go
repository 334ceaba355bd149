package pipeline

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// These are streams in which ingestd has to infer something: that two rows share a key, or that a snapshot lacks a row.
// It must act on evidence alone.

// pgChange is an event of a PostgreSQL table. Each transaction has a time of its own.
func pgChange(op, before, after string, lsn, transaction int) string {
	return fmt.Sprintf(`{"op":%q,"before":%s,"after":%s,"source":{"connector":"postgresql","table":"t","lsn":%d,"sequence":"[\"%d\",\"%[4]d\"]","txId":%[6]d,"ts_ms":%[6]d000}}`+"\n",
		op, before, after, lsn, lsn/100*100-50, transaction)
}

func oracleChange(op, before, after string, scn, transaction int) string {
	return fmt.Sprintf(`{"op":%q,"before":%s,"after":%s,"source":{"connector":"oracle","table":"t","scn":"%d","txId":"%[5]d","ts_ms":%[5]d000}}`+"\n", op, before, after, scn, transaction)
}

func idAndValue(id int, v string) string { return fmt.Sprintf(`{"id":%d,"v":%q}`, id, v) }

const evidenceHCL = `
table "t" {
  column "id" { type = "bigint" }
  column "v" { type = "text" }
  primary_key = ["id"]
}
pipeline "p" {
  source = "files"
  topics = ["in"]
  format = "debezium"
  %s
}`

const (
	copyRule  = `table = "t"` + "\n"
	whereRule = copyRule + `where = "id > 0"`
	mergeRule = `rule = "MERGE INTO t USING event e ON t.id = e.id WHEN MATCHED AND e._op = 'delete' THEN DELETE ` +
		`WHEN MATCHED THEN UPDATE SET v = e.v WHEN NOT MATCHED AND e._op <> 'delete' THEN INSERT VALUES (e.id, e.v)"` + "\n"
	softDeleteRule = `rule = "UPSERT INTO t SELECT id, CASE _op WHEN 'delete' THEN 'gone' ELSE v END FROM event"`
)

func TestAnOldRowThatDiffersIsNotAlwaysAnotherRow(t *testing.T) {
	row := idAndValue
	// A key-only delete has the column's default.
	filled := func(id int) string { return row(id, "new") }
	insert := pgChange("c", "null", row(1, "a"), 100, 1)
	update := pgChange("u", "null", row(1, "a"), 200, 2)
	moveAndDelete := pgChange("d", filled(1), "null", 300, 3) + pgChange("c", "null", row(2, "a"), 300, 3) + pgChange("d", filled(2), "null", 310, 3)
	again := pgChange("d", filled(1), "null", 300, 3) + pgChange("c", "null", row(1, "b"), 400, 4) + pgChange("d", filled(1), "null", 410, 4)
	moveAndMigrate := pgChange("d", row(1, "a"), "null", 300, 3) + pgChange("c", "null", row(2, "a"), 300, 3) +
		pgChange("u", `{"id":2,"v":"a","x":null}`, `{"id":2,"v":"z","x":1}`, 310, 3)
	withLOB := func(id int, v, doc string) string { return fmt.Sprintf(`{"id":%d,"v":%q,"doc":%q}`, id, v, doc) }
	const unsent = "__debezium_unavailable_value"
	lob := oracleChange("c", "null", withLOB(1, "a", "x"), 100, 1) + oracleChange("d", withLOB(1, "a", unsent), "null", 200, 2) +
		oracleChange("c", "null", withLOB(2, "a", "y"), 200, 2) + oracleChange("u", withLOB(2, "a", unsent), withLOB(2, "z", unsent), 201, 2)
	keyLast := func(id int, v string) string { return fmt.Sprintf(`{"v":%q,"id":%d}`, v, id) }
	two := pgChange("c", "null", keyLast(1, "a"), 100, 1) + pgChange("c", "null", keyLast(2, "b"), 110, 1)
	shift := pgChange("d", keyLast(1, "a"), "null", 300, 3) + pgChange("c", "null", keyLast(2, "a"), 300, 3) +
		pgChange("d", keyLast(2, "b"), "null", 310, 3) + pgChange("c", "null", keyLast(3, "b"), 310, 3)
	deferred := pgChange("c", "null", keyLast(1, "n"), 300, 3) + pgChange("d", keyLast(1, "a"), "null", 310, 3)
	// The old row is NULL in all that is copied.
	wide := func(id int, v, more string) string { return fmt.Sprintf(`{"id":%d,"v":%s,"more":%s}`, id, v, more) }
	ontoNulls := func(more string) string {
		return pgChange("c", "null", wide(1, "null", more), 210, 2) + pgChange("c", "null", wide(1, `"n"`, more), 300, 3) + pgChange("d", wide(1, "null", more), "null", 310, 3)
	}
	wholeUpdate := pgChange("c", "null", row(2, "a"), 100, 1) + pgChange("u", row(2, "a"), row(2, "b"), 110, 1)

	copies := []string{copyRule, whereRule, mergeRule}
	for _, c := range []struct {
		name, events string
		rules, want  []string
	}{
		{"fillers after an update", insert + update + moveAndDelete, copies, nil},
		{"fillers with no update", insert + moveAndDelete, copies, nil},
		{"soft delete after an update", insert + update + again, []string{softDeleteRule}, []string{`1 "gone"`}},
		{"soft delete with no update", insert + again, []string{softDeleteRule}, []string{`1 "gone"`}},
		{"a column added in between", insert + moveAndMigrate, copies, []string{`2 "z"`}},
		{"a placeholder", lob, copies, []string{`2 "z"`}},
		{"a shift of keys that are not the first field", two + shift, copies, []string{`2 "a"`, `3 "b"`}},
		{"NULLs, and a value that is not copied", ontoNulls("7"), copies, []string{`1 "n"`}},
		{"NULLs after a whole update", wholeUpdate + ontoNulls("null"), copies, []string{`1 "n"`, `2 "b"`}},
		{"a deferred insert of such a key", two + deferred, []string{copyRule, whereRule, mergeRule + `key = ["id"]`}, []string{`1 "n"`, `2 "b"`}},
	} {
		for i, rule := range c.rules {
			t.Run(fmt.Sprint(c.name, "/", i), func(t *testing.T) {
				r := newRig(t)
				r.restart()
				r.appendFile("in", c.events)
				r.level(fmt.Sprintf(evidenceHCL, rule))
				r.expectRows("SELECT * FROM t", c.want)
			})
		}
	}
}

// snapshotOf returns the events of a snapshot, whose source has the given members besides its marks.
func snapshotOf(source string, rows ...string) (events []string) {
	for i, row := range rows {
		mark := "true"
		if i == len(rows)-1 {
			mark = "last"
		} else if i == 0 {
			mark = "first"
		}
		events = append(events, fmt.Sprintf(`{"op":"r","after":%s,"source":{"table":"t",%s,"snapshot":%q}}`+"\n", row, source, mark))
	}
	return events
}

func TestASecondSnapshotNeverLeavesARowUnnoticed(t *testing.T) {
	one, two, three := idAndValue(1, "a"), idAndValue(2, "a"), idAndValue(3, "a")
	pg := func(lsn, seconds int) string { return fmt.Sprintf(`"lsn":%d,"ts_ms":%d000`, lsn, seconds) }
	mysql := func(file, seconds int) string {
		return fmt.Sprintf(`"file":"bin.%d","pos":4,"ts_ms":%d000`, file, seconds)
	}
	inserted := func(source string) []string {
		return []string{fmt.Sprintf(`{"op":"c","after":%s,"source":{"table":"t",%s}}`+"\n", three, source)}
	}
	incremental := []string{fmt.Sprintf(`{"op":"r","after":%s,"source":{"table":"t","ts_ms":100000,"snapshot":"incremental"}}`+"\n", three)}
	first, second := snapshotOf(pg(1000, 1), one, two, three), snapshotOf(pg(5000, 7200), one, two)

	const inDoubt, twice, cannotTell = "lacks some of the stored rows", "a second time", "may keep rows"
	for _, c := range []struct {
		name, rule string
		events     []string
		halt       string
	}{
		{"PostgreSQL is restored", copyRule, slices.Concat(snapshotOf(pg(1000, 1), one, two), inserted(pg(9000, 3600)), second), inDoubt},
		{"MySQL is restored", copyRule, slices.Concat(snapshotOf(mysql(40, 1), one, two), inserted(mysql(41, 3600)), snapshotOf(mysql(2, 7200), one, two)), inDoubt},
		{"an incremental snapshot wrote the row", copyRule, slices.Concat(first, incremental, second), inDoubt},
		{"the first has lost its edges", copyRule, slices.Concat(snapshotOf(pg(1000, 1), one, three, two)[1:2], second), inDoubt},
		{"the first ends in a dead letter", copyRule + `on_error = "dead_letter"`, slices.Concat(snapshotOf(pg(1000, 1), one, three, `{"id":2,"v":7}`), second), inDoubt},
		{"a column orders the events", copyRule + `order_by = "v"`, slices.Concat(first, second), cannotTell},
		{"a rule, at the same position", mergeRule, slices.Concat(first[:2], snapshotOf(pg(1000, 60), one, two, three)), twice},
		{"a rule, incrementally", mergeRule, slices.Concat(first, incremental), twice},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := newRig(t)
			r.restart()
			r.appendFile("in", strings.Join(c.events, ""))
			config, err := r.load(fmt.Sprintf(evidenceHCL, c.rule))
			r.must(err)
			err = r.catchUp(config)
			if h := r.status().Pipelines[0].Halt; err == nil || h == nil || !strings.Contains(h.Error, c.halt) {
				t.Fatalf("the run ended with %v and the halt %+v", err, h)
			}
			if c.halt == inDoubt {
				r.level(fmt.Sprintf(evidenceHCL, c.rule+"\non_snapshot = \"replace\""))
				r.expectRows("SELECT id FROM t", []string{"1", "2"})
			}
		})
	}
}

func TestASnapshotDeletesNoRowOfAnUnknownWriter(t *testing.T) {
	one, two, three := idAndValue(1, "a"), idAndValue(2, "a"), idAndValue(3, "a")
	for name, earlier := range map[string]string{"no version": `order_by = "arrival"`, "a version that was reset": `key = ["id"]`} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.restart()
			r.appendFile("in", strings.Join(snapshotOf(`"lsn":1000,"ts_ms":1000`, one, two, three), ""))
			r.level(fmt.Sprintf(evidenceHCL, copyRule+earlier))
			r.must(r.shard.ResetVersions("p"))
			r.must(r.shard.Wait(t.Context()))

			r.appendFile("in", pgChange("u", "null", one, 2000, 2)+strings.Join(snapshotOf(`"lsn":5000,"ts_ms":7200000`, one, two), ""))
			config, err := r.load(fmt.Sprintf(evidenceHCL, copyRule+`on_snapshot = "replace"`))
			r.must(err)
			err = r.catchUp(config)
			if h := r.status().Pipelines[0].Halt; err == nil || h == nil || !strings.Contains(h.Error, "Nothing tells") {
				t.Fatalf("the run ended with %v and the halt %+v", err, h)
			}
			r.level(fmt.Sprintf(evidenceHCL, copyRule+`on_snapshot = "merge"`))
			r.expectRows("SELECT id FROM t", []string{"1", "2", "3"})
		})
	}
}

func TestAChangeThatIsResentAfterASnapshotIsSkipped(t *testing.T) {
	changes := pgChange("c", "null", idAndValue(1, "a"), 100, 1) + pgChange("u", "null", idAndValue(1, "b"), 200, 2)
	last := pgChange("u", "null", idAndValue(1, "c"), 300, 3)
	snapshot := strings.Join(snapshotOf(`"lsn":400,"ts_ms":4000`, idAndValue(1, "d"), idAndValue(2, "d")), "")
	// This one was open during the snapshot, and so is not in it.
	open := strings.Replace(pgChange("u", "null", idAndValue(2, "e"), 390, 4), `[\"250`, `[\"350`, 1)
	r := newRig(t)
	r.restart()
	r.appendFile("in", changes+last+snapshot+changes+last+open)
	r.level(fmt.Sprintf(evidenceHCL, copyRule))
	r.expectRows("SELECT * FROM t", []string{`1 "d"`, `2 "e"`})
}

func TestChangesAfterARestoreAndItsSnapshotApply(t *testing.T) {
	snapshot := strings.Join(snapshotOf(`"lsn":5000,"ts_ms":9000`, idAndValue(1, "b"), idAndValue(2, "b")), "")
	// Both are committed between the making of the slot and the snapshot's own time. The first was written before either.
	changes := pgChange("u", "null", idAndValue(1, "c"), 4900, 8) + pgChange("d", `{"id":2}`, "null", 5300, 8)
	r := newRig(t)
	r.restart()
	r.appendFile("in", pgChange("c", "null", idAndValue(1, "a"), 900000, 1)+snapshot+changes)
	r.level(fmt.Sprintf(evidenceHCL, copyRule))
	r.expectRows("SELECT * FROM t", []string{`1 "c"`})
}
