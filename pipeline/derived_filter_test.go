package pipeline

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/pipeline/internal/commit"
)

// twinsHCL declares a table with a range filter, one without, and one for each to copy rows into.
func twinsHCL(filterType string) string {
	var hcl strings.Builder
	for _, t := range [][2]string{{"filtered", `range_filter = "f"`}, {"plain", ""}, {"filtered_copy", ""}, {"plain_copy", ""}} {
		fmt.Fprintf(&hcl, `table %q {
  column "id" { type = "integer" }
  column "f" { type = %q }
  column "pad" { type = "text" }
  primary_key = ["id"]
  %s
}
`, t[0], filterType, t[1])
	}
	return hcl.String()
}

// filterPad makes a block hold some tens of rows.
var filterPad = "'" + strings.Repeat("x", 700) + "'"

var skippedBlocks = regexp.MustCompile(`(\d+) blocks? skipped`)

func (r *derivedRig) blocksSkipped(sql string) int {
	r.t.Helper()
	plan := strings.Join(r.query("EXPLAIN ANALYZE "+sql), "\n")
	found := skippedBlocks.FindStringSubmatch(plan)
	if found == nil {
		r.t.Fatalf("%s does not tell of skipped blocks:\n%s", sql, plan)
	}
	n, err := strconv.Atoi(found[1])
	r.must(err)
	return n
}

// Were the newer file known by the new value alone, the query would skip it and find the dead version.
func TestARowThatHasMovedIsNotFoundInItsOldRange(t *testing.T) {
	for name, move := range map[string]string{
		"far away": "UPDATE filtered SET f = 1000000 WHERE id = 1",
		"upserted": "UPSERT INTO filtered VALUES (1, 1000000, '')",
		"to NULL":  "UPDATE filtered SET f = NULL WHERE id = 1",
		"deleted":  "DELETE filtered WHERE id = 1",
	} {
		for how, ingest := range map[string]int{"through the memtable": 1 << 20, "as table files": 1} {
			t.Run(name+" "+how, func(t *testing.T) {
				r := newDerivedRig(t)
				r.budget.Ingest = ingest
				r.start()
				r.configure(twinsHCL("bigint"))
				for _, sql := range []string{"INSERT INTO filtered VALUES (1, 10, ''), (2, 11, '')", move, "INSERT filtered (3, 2000000, '')"} {
					r.query(sql)
					r.must(r.shard.engine.Store().Flush())
				}
				const oldRange = "SELECT id FROM filtered WHERE f BETWEEN 5 AND 15"
				r.expectRows(oldRange, []string{"2"})
				if r.blocksSkipped(oldRange) == 0 {
					t.Error("the filter skipped nothing")
				}
				// Here the old version's block is read for its neighbour, and its tombstone's is not.
				r.expectRows("SELECT id FROM filtered WHERE f = 11", []string{"2"})
				r.must(r.shard.Compact(t.Context()))
				r.expectRows(oldRange, []string{"2"})
			})
		}
	}
}

// filterType gives literals that rise with n, and others at the edges of its order.
type filterType struct {
	name    string
	literal func(n int) string
	edges   []string
}

const twinRows = 240

var filterTypes = []filterType{
	{"bigint", func(n int) string { return strconv.Itoa(n - 100) }, []string{"9223372036854775807", "9223372036854775806", "-9223372036854775807"}},
	{"timestamptz", func(n int) string { return fmt.Sprintf("'%d-01-31T08:00:00Z'", 1900+n) }, []string{"'infinity'", "'-infinity'"}},
	// Only the first eight bytes of text count, and they tie here.
	{"text", func(n int) string { return fmt.Sprintf("'order %03d'", n) }, []string{"''", "'order'", "'é'"}},
	{"decimal", func(n int) string { return fmt.Sprintf("%de-1", (n-100)*7) }, []string{"'NaN'", "'-Infinity'", "0.00", "1234567.001", "1234567.002", "-1234567.001"}},
	{"double", func(n int) string { return fmt.Sprintf("%de-1", (n-100)*7) }, []string{"'NaN'", "'Infinity'", "'-Infinity'", "'-0'", "0"}},
	{"real", func(n int) string { return fmt.Sprintf("'%de-1'", (n-100)*7) }, []string{"'NaN'", "'Infinity'", "'-0'", "0"}},
}

// twins runs each statement on a table with a range filter and on one without.
type twins struct {
	*derivedRig
	filterType
	rng *rand.Rand
}

func (w twins) value(near int) string {
	switch n := w.rng.IntN(20); {
	case n == 0:
		return "NULL"
	case n == 1:
		return oneOf(w.rng, w.edges...)
	case n < 8:
		return w.literal(w.rng.IntN(twinRows))
	}
	return w.literal(near + w.rng.IntN(20))
}

func (w twins) condition() string {
	n := w.rng.IntN(twinRows)
	low, high := w.value(n), w.value(n+10)
	return oneOf(w.rng, "f = "+low, "f > "+low, "f >= "+low, "f < "+low, low+" >= f",
		"f BETWEEN "+low+" AND "+high, "f > "+low+" AND f < "+high, fmt.Sprintf("f >= %s AND id < %d", low, n+50))
}

func (w twins) both(sql string) {
	w.t.Helper()
	got, want := w.query(strings.ReplaceAll(sql, "@", "filtered")), w.query(strings.ReplaceAll(sql, "@", "plain"))
	if !slices.Equal(got, want) {
		w.t.Fatalf("%s:\n with the filter %q\nwithout it      %q", strings.ReplaceAll(sql, filterPad, "''"), got, want)
	}
}

func (w twins) change() string {
	id := w.rng.IntN(twinRows)
	few := fmt.Sprintf("%s AND id %% 16 = %d", w.condition(), id%16)
	return oneOf(w.rng,
		fmt.Sprintf("UPSERT INTO @ VALUES (%d, %s, %s)", id, w.value(id), filterPad),
		fmt.Sprintf("UPSERT INTO @ (id, f) VALUES (%d, %s), (%[1]d, %[3]s)", id, w.value(id), w.value(id)),
		fmt.Sprintf("UPDATE @ SET f = %s WHERE id BETWEEN %d AND %d", w.value(id), id, id+3),
		fmt.Sprintf("UPDATE @ SET f = %s WHERE %s RETURNING id", w.value(id), few),
		fmt.Sprintf("UPDATE @ SET id = -id - 1 WHERE id = %d AND NOT EXISTS (SELECT 1 FROM @ WHERE id = %d)", id, -id-1),
		fmt.Sprintf("DELETE @ WHERE %s AND id %% 3 = 0 RETURNING id", few))
}

// inOneBatch has a query read through changes that the store does not hold yet.
func (w twins) inOneBatch() {
	statements := []string{"DELETE @_copy", w.change(), w.change(), w.change(), "INSERT INTO @_copy SELECT id, f FROM @ WHERE " + w.condition()}
	for _, table := range []string{"filtered", "plain"} {
		w.must(w.shard.engine.Do(func(tx *commit.Tx) (err error) {
			for i := 0; i < len(statements) && err == nil; i++ {
				err = w.writeIn(tx, strings.ReplaceAll(statements[i], "@", table))
			}
			return err
		}))
	}
	w.both("SELECT id, f FROM @_copy")
}

func TestEachFilteredQueryEqualsTheUnfilteredScan(t *testing.T) {
	for _, seed := range seeds(t, len(filterTypes)) {
		typ := filterTypes[seed]
		t.Run(typ.name, func(t *testing.T) {
			t.Parallel()
			w := twins{newDerivedRig(t), typ, rand.New(rand.NewPCG(seed, 5))}
			w.start()
			w.configure(twinsHCL(typ.name))
			var rows []string
			for id := range twinRows {
				rows = append(rows, fmt.Sprintf("(%d, %s, %s)", id, typ.literal(id), filterPad))
			}
			w.both("INSERT INTO @ VALUES " + strings.Join(rows, ", "))
			skipped := 0
			for range 25 {
				for range w.rng.IntN(5) {
					w.both(w.change())
				}
				w.inOneBatch()
				if w.rng.IntN(4) > 0 {
					w.upset(w.rng)
				}
				for range 6 {
					w.both("SELECT id, f FROM @ WHERE " + w.condition() + oneOf(w.rng, "", " ORDER BY id DESC", " ORDER BY id DESC LIMIT 3"))
				}
				skipped += w.blocksSkipped("SELECT count(*) FROM filtered WHERE f >= " + typ.literal(twinRows-10))
			}
			w.both("SELECT id, f FROM @")
			w.expectSound()
			if w.stop(); skipped == 0 || w.merged.Load() == 0 {
				t.Errorf("too little was tried: %d blocks were skipped, and %d files compacted", skipped, w.merged.Load())
			}
		})
	}
}
