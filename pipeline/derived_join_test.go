package pipeline

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/overlay"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/operators"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/consume"
	"github.com/ingestd/ingestd/wal"
)

// quad is a row (id, k, m, v), which is the shape of every table and join index here.
type quad [4]int

const (
	colID = iota
	colK
	colM
	colV
)

// none is NULL among the models' numbers.
const none = -1

func numberText(n int) string {
	if n == none {
		return "null"
	}
	return strconv.Itoa(n)
}

func (q quad) format(layout string) string {
	return fmt.Sprintf(layout, numberText(q[0]), numberText(q[1]), numberText(q[2]), numberText(q[3]))
}

func sqlEqual(a, b int) bool { return a != none && a == b }
func sqlLess(a, b int) bool  { return a != none && a < b }

// modelJoin is a join index, in SQL and in Go.
type modelJoin struct {
	name, left, kind, right, sql string
	on, where                    func(l, r quad) bool
}

func sameK(l, r quad) bool   { return sqlEqual(l[colK], r[colK]) }
func kIsID(l, r quad) bool   { return sqlEqual(l[colK], r[colID]) }
func mIsID(l, r quad) bool   { return sqlEqual(l[colM], r[colID]) }
func anyPair(_, _ quad) bool { return true }

var modelJoins = []modelJoin{
	{"inner_k", "a", "JOIN", "b", "l.k = r.k", sameK, anyPair},
	{"outer_k", "a", "LEFT JOIN", "b", "l.k = r.k", sameK, anyPair},
	{"by_key", "b", "LEFT JOIN", "a", "l.k = r.id", kIsID, anyPair},
	{"inner_where", "a", "JOIN", "b", "l.k = r.k WHERE l.v < r.v", sameK, func(l, r quad) bool { return sqlLess(l[colV], r[colV]) }},
	{"outer_where", "a", "LEFT JOIN", "b", "l.k = r.k WHERE r.v IS NULL OR l.v = 1", sameK, func(l, r quad) bool { return r[colV] == none || l[colV] == 1 }},
	{"outer_residual", "b", "LEFT JOIN", "a", "l.k = r.k AND l.v < r.v AND l.m < 2 AND r.m < 2", func(l, r quad) bool {
		return sameK(l, r) && sqlLess(l[colV], r[colV]) && sqlLess(l[colM], 2) && sqlLess(r[colM], 2)
	}, anyPair},
	{"composite", "a", "LEFT JOIN", "b", "l.k = r.k AND r.m = l.m", func(l, r quad) bool { return sameK(l, r) && sqlEqual(l[colM], r[colM]) }, anyPair},
	{"by_filter", "b", "JOIN", "a", "l.v = r.v", func(l, r quad) bool { return sqlEqual(l[colV], r[colV]) }, anyPair},
	{"self_inner", "b", "JOIN", "b", "l.k = r.k", sameK, anyPair},
	{"self_outer", "a", "LEFT JOIN", "a", "l.k = r.id", kIsID, anyPair},
	{"of_left", "outer_k", "LEFT JOIN", "a", "l.m = r.id", mIsID, anyPair},
	{"of_right", "a", "LEFT JOIN", "by_key", "l.m = r.id", mIsID, anyPair},
	{"of_both", "self_outer", "LEFT JOIN", "by_key", "l.m = r.id", mIsID, anyPair},
}

func (j modelJoin) rows(tables map[string][]quad) (rows []quad) {
	for _, l := range tables[j.left] {
		matches := slices.DeleteFunc(slices.Clone(tables[j.right]), func(r quad) bool { return !j.on(l, r) })
		if len(matches) == 0 && j.kind == "LEFT JOIN" {
			matches = []quad{{none, none, none, none}}
		}
		for _, r := range matches {
			if j.where(l, r) {
				rows = append(rows, quad{l[colID], l[colK], r[colID], r[colV]})
			}
		}
	}
	return rows
}

func joinsHCL(joins []modelJoin) string {
	var hcl strings.Builder
	for _, t := range [][2]string{{"a", `range_filter = "v"`}, {"b", ""}} {
		fmt.Fprintf(&hcl, "table %q {\n primary_key = [\"id\"]\n %s\n", t[0], t[1])
		for _, column := range []string{"id", "k", "m", "v"} {
			fmt.Fprintf(&hcl, " column %q { type = \"integer\" }\n", column)
		}
		fmt.Fprintf(&hcl, "}\npipeline %[1]q {\n source = \"files\"\n topics = [%[1]q]\n format = \"debezium\"\n table = %[1]q\n}\n", t[0])
	}
	for _, j := range joins {
		fmt.Fprintf(&hcl, "join_index %q {\n sql = \"SELECT l.id, l.k, r.id AS m, r.v FROM %s l %s %s r ON %s\"\n index \"by_v\" { columns = [\"v\", \"k\"] }\n}\n",
			j.name, j.left, j.kind, j.right, j.sql)
	}
	return hcl.String()
}

// ingest runs the pipelines to the ends of their files, and leaves any fill alone.
func (r *derivedRig) ingest(c *config.Config) {
	r.t.Helper()
	r.must(r.shard.Configure(c))
	if r.shard.consumers.Mode() == consume.Off {
		r.shard.Ingest(true)
	}
	consumers, err := r.shard.consumers.Wait(r.t.Context())
	r.must(err)
	for name, consumer := range consumers {
		if consumer.Status().State == consume.Halted {
			r.t.Fatalf("pipeline %s halted:\n%s", name, r.log.take())
		}
	}
}

// upset does one of the things that must change no result.
func (r *derivedRig) upset(rng *rand.Rand) {
	r.t.Helper()
	r.budget.Batch, r.budget.Ingest = oneOf(rng, 1, 32<<20), oneOf(rng, 1, 1<<20)
	switch rng.IntN(8) {
	case 0:
		r.start()
	case 1:
		r.cutPower(oneOf(rng, 0, 50))
	case 2:
		r.must(r.shard.Compact(r.t.Context()))
	default:
		r.must(r.shard.engine.Store().Flush())
	}
}

// joinWorld is the tables a and b, as maps and in a shard.
type joinWorld struct {
	*derivedRig
	rng    *rand.Rand
	config *config.Config
	rows   map[string]map[int]quad
}

const joinIDs = 9

func (w *joinWorld) number(limit int) int { return w.rng.IntN(limit+1) - 1 }

func (w *joinWorld) newRow() quad {
	return quad{w.rng.IntN(joinIDs), w.number(4), w.number(3), w.number(3)}
}

func (w *joinWorld) statement(table string) {
	rows, q := w.rows[table], w.newRow()
	var sql string
	var refused bool
	switch old, found := rows[q[colID]]; w.rng.IntN(7) {
	case 0:
		sql = q.format("DELETE FROM @ WHERE k = %[2]s AND m = %[3]s")
		maps.DeleteFunc(rows, func(_ int, row quad) bool { return sameK(row, q) && sqlEqual(row[colM], q[colM]) })
	case 1:
		sql = q.format("UPDATE @ SET k = %[2]s WHERE v = %[4]s")
		for id, row := range rows {
			if sqlEqual(row[colV], q[colV]) {
				row[colK] = q[colK]
				rows[id] = row
			}
		}
	case 2: // a new key
		to := w.rng.IntN(joinIDs)
		sql = fmt.Sprintf("UPDATE @ SET id = %d, v = %s WHERE id = %d", to, numberText(q[colV]), q[colID])
		if _, taken := rows[to]; found && taken && to != q[colID] {
			refused = true
		} else if found {
			delete(rows, q[colID])
			rows[to] = quad{to, old[colK], old[colM], q[colV]}
		}
	case 3: // its first row is joined before the second fails
		sql, refused = q.format("INSERT INTO @ VALUES (99, %[2]s, %[3]s, %[4]s), (99, 0, 0, 0)"), true
	default:
		other := w.newRow()
		sql = oneOf(w.rng, "UPSERT", "REPLACE") + q.format(" INTO @ VALUES (%s, %s, %s, %s), ") + other.format("(%s, %s, %s, %s)")
		rows[q[colID]] = q
		rows[other[colID]] = other
	}
	sql = strings.Replace(sql, "@", table, 1)
	if _, err := w.try(sql); (err != nil) != refused {
		w.t.Fatalf("%s: %v", sql, err)
	}
}

func (w *joinWorld) event(table string) {
	const object = `{"id":%s,"k":%s,"m":%s,"v":%s}`
	rows, before, after := w.rows[table], w.newRow(), w.newRow()
	line := `{"op":"c","after":` + after.format(object)
	switch w.rng.IntN(4) {
	case 0:
		delete(rows, before[colID])
		w.appendFile(table, `{"op":"d","before":`+before.format(object)+"}\n")
		return
	case 1: // most often with a new key
		delete(rows, before[colID])
		line = `{"op":"u","before":` + before.format(object) + `,"after":` + after.format(object)
	}
	rows[after[colID]] = after
	w.appendFile(table, line+"}\n")
}

func (w *joinWorld) check() (nonEmpty []string) {
	w.t.Helper()
	tables := map[string][]quad{"a": slices.Collect(maps.Values(w.rows["a"])), "b": slices.Collect(maps.Values(w.rows["b"]))}
	for _, j := range modelJoins {
		tables[j.name] = j.rows(tables)
	}
	v := w.rng.IntN(3)
	for _, name := range slices.Sorted(maps.Keys(tables)) {
		var all, some []string
		for _, row := range tables[name] {
			if all = append(all, row.format("%s %s %s %s")); row[colV] == v {
				some = append(some, all[len(all)-1])
			}
		}
		w.expectRows("SELECT * FROM "+name, all)
		w.expectRows(fmt.Sprintf("SELECT * FROM %s WHERE v = %d", name, v), some)
		if all != nil {
			nonEmpty = append(nonEmpty, name)
		}
	}
	return nonEmpty
}

func TestEachJoinIndexEqualsTheJoinComputedAfresh(t *testing.T) {
	for _, seed := range seeds(t, 6) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			t.Parallel()
			w := &joinWorld{derivedRig: newDerivedRig(t), rng: rand.New(rand.NewPCG(seed, 4)), rows: map[string]map[int]quad{"a": {}, "b": {}}}
			w.writeFile("a", "")
			w.writeFile("b", "")
			w.start()
			w.config = w.configure(joinsHCL(modelJoins))
			hadRows := map[string]bool{}
			for range 30 {
				for range w.rng.IntN(5) {
					w.statement(oneOf(w.rng, "a", "b"))
				}
				for range w.rng.IntN(8) {
					w.event(oneOf(w.rng, "a", "b"))
				}
				w.ingest(w.config)
				w.upset(w.rng)
				for _, name := range w.check() {
					hadRows[name] = true
				}
			}
			w.expectSound()
			if w.stop(); w.merged.Load() == 0 || len(hadRows) < len(modelJoins)+2 {
				t.Errorf("too little was tried: %d files were compacted, and only these had rows: %v", w.merged.Load(), hadRows)
			}
		})
	}
}

// countingStore counts each key that is asked for or scanned, and each scan.
type countingStore struct {
	overlay.Store
	reads *int
}

func (c countingStore) Get(key []byte) ([]byte, error) {
	*c.reads++
	return c.Store.Get(key)
}

func (c countingStore) Scan(r kv.Range, visit func(key, value []byte) error) error {
	*c.reads++
	return c.Store.Scan(r, func(key, value []byte) error {
		*c.reads++
		return visit(key, value)
	})
}

// scratchTxn runs the operators over a store that it never writes.
type scratchTxn struct {
	*operators.Txn
	writes *overlay.Overlay
}

func (s scratchTxn) Prefetch(keys [][]byte, mostlyNew bool) error {
	return s.writes.Prefetch(keys, mostlyNew, 1, math.MaxInt)
}

// reads returns how much of the store a statement would read.
func (r *derivedRig) reads(sql string) (reads int) {
	r.t.Helper()
	r.must(r.shard.engine.Read(func(v *commit.View) error {
		planning := v.Planning()
		derived, err := operators.Derive(planning)
		r.must(err)
		writes := overlay.New(countingStore{v.Reader, &reads}, nil)
		txn := scratchTxn{operators.Begin(writes, new(wal.Batch)), writes}
		env := r.shard.engine.NewEnv(r.t.Context())
		txn.Bind(derived, env, txn)
		return errors.Join(write(env, txn, planning, sql), txn.FireTriggers())
	}))
	return reads
}

// growJoined adds rows to a and b, each of which joins with a few others.
func (r *derivedRig) growJoined(from, to int) {
	var rows []string
	for id := from; id < to; id++ {
		rows = append(rows, quad{id, id / 3, id / 3, id / 3}.format("(%s, %s, %s, %s)"))
	}
	r.query(fmt.Sprintf("INSERT INTO a VALUES %[1]s; INSERT INTO b VALUES %[1]s", strings.Join(rows, ", ")))
}

func TestTheCostOfAChangeDoesNotGrowWithTheJoinedTables(t *testing.T) {
	r := newDerivedRig(t)
	r.start()
	r.configure(joinsHCL(modelJoins))
	costs := func() map[string]int {
		costs := map[string]int{}
		for _, sql := range []string{
			"INSERT @ (-5, 1, 1, 1)", "INSERT @ (-5, NULL, NULL, NULL)", "DELETE @ WHERE id = 4",
			"UPDATE @ SET k = 2 WHERE id = 4", "UPDATE @ SET v = 2 WHERE id = 4", "UPDATE @ SET id = -5 WHERE id = 4",
		} {
			for _, table := range []string{"a", "b"} {
				sql := strings.Replace(sql, "@", table, 1)
				costs[sql] = r.reads(sql)
			}
		}
		return costs
	}
	r.growJoined(0, 60)
	small := costs()
	r.growJoined(60, 600)
	if large := costs(); !maps.Equal(small, large) || small["DELETE b WHERE id = 4"] == 0 {
		t.Errorf("reads with 60 rows a table: %v\nand with 600: %v", small, large)
	}
}

func TestAChangeThatAJoinIndexCannotTakeIsUndone(t *testing.T) {
	r := newDerivedRig(t)
	r.budget.Unit = 256 << 10
	r.budget.Work = 64 << 10
	r.start()
	r.configure(joinsHCL(nil) + `
join_index "j" {
  sql = "SELECT a.id, b.v FROM a LEFT JOIN b ON a.k = b.k"
  index "one_match" {
    columns = ["id"]
    unique  = true
  }
}`)
	// The row with NULLs gives way to the first match, and a match to one with another key.
	r.query("INSERT a (-1, 1); INSERT b (1, 1, 0, 5); UPDATE b SET id = 2")
	if _, err := r.try("INSERT b (3, 1, 0, 6)"); sqlerr.CodeOf(err) != sqlerr.UniqueViolation {
		t.Errorf("a second match gave %v", err)
	}
	r.query("INSERT a (0, 2)")
	for n := 1; n < 4096; n += min(n, 256) {
		r.query(fmt.Sprintf("INSERT INTO a SELECT id + %d, k FROM a WHERE id BETWEEN 0 AND 255", n))
	}
	spilled := r.shard.engine.Temporary().Files()
	if _, err := r.try("INSERT INTO b VALUES (3, 2, 0, 6), (4, 2, 0, 7)"); sqlerr.CodeOf(err) != sqlerr.UniqueViolation {
		t.Errorf("a second match for 4,096 rows gave %v", err)
	}
	if r.shard.engine.Temporary().Files() == spilled {
		t.Error("the first match did not spill")
	}
	r.expectRows("SELECT id FROM b", []string{"2"})
	r.expectRows("SELECT count(*), count(v) FROM j", []string{"4097 1"})
	r.expectSound()
}
