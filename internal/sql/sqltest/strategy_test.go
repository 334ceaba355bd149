package sqltest

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

var strategies = map[string]string{"update_optimized": "update-optimised", "insert_optimized": "insert-optimised", "blind_write": "blind write"}

// TestStrategiesMatchAModel upserts the same rows under each strategy, ad hoc and
// through a pipeline. Keys come in runs that are new, stored or mixed, and the stored
// rows are in memory or in table files.
func TestStrategiesMatchAModel(t *testing.T) {
	var hcl strings.Builder
	for name := range strategies {
		fmt.Fprintf(&hcl, `
			table %[1]q {
			  column "k" { type = "bigint" }
			  column "v" { type = "bigint" }
			  primary_key = ["k"]
			}
			pipeline %[1]q {
			  source   = "files"
			  topics   = ["in"]
			  format   = "json"
			  rule     = "UPSERT INTO %[1]s SELECT * FROM event"
			  strategy = %[1]q
			}`, name)
	}
	for seed := range uint64(3) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			random, r, model := rand.New(rand.NewPCG(seed, 0)), newHarness(t), map[int]int{}
			r.must(r.configure(hcl.String()))
			for range 12 {
				start, width := random.IntN(5000), 1+random.IntN(2000)
				var rows, events []string
				for range 1 + random.IntN(500) {
					k, v := start+random.IntN(width), random.Int()
					rows, events = append(rows, fmt.Sprintf("(%d, %d)", k, v)), append(events, fmt.Sprintf(`{"k":%d,"v":%d}`+"\n", k, v))
					model[k] = v
				}
				streamed := random.IntN(2) == 0
				if streamed {
					r.ingest("in", strings.Join(events, ""))
				}
				gone := random.IntN(50)
				maps.DeleteFunc(model, func(k, _ int) bool { return k%50 == gone })
				want := each(slices.Sorted(maps.Keys(model)), func(k int) []string { return []string{fmt.Sprint(k), fmt.Sprint(model[k])} })
				for name := range strategies {
					if !streamed {
						r.upsertWith(name, rows)
					}
					r.must(r.exec(fmt.Sprintf("DELETE FROM %s WHERE k %% 50 = %d", name, gone)).err)
					if got := r.exec("SELECT * FROM " + name); !slices.EqualFunc(got.rows, want, slices.Equal) {
						t.Fatalf("%s has %d rows that are not the model's %d (error: %v)", name, len(got.rows), len(want), got.err)
					}
				}
			}
		})
	}
}

func (r *harness) upsertWith(strategy string, rows []string) {
	sql := fmt.Sprintf("UPSERT /*+ %s */ INTO %[1]s VALUES %s", strategy, commas(rows))
	if steps := fmt.Sprint(r.exec("EXPLAIN " + sql).rows); !strings.Contains(steps, strategies[strategy]) {
		r.t.Fatalf("the hint %s was not taken: %s", strategy, steps)
	}
	if got := r.exec(sql); got.affected != int64(len(rows)) {
		r.t.Fatalf("%s: affected %d of %d (error: %v)", strategy, got.affected, len(rows), got.err)
	}
}

// TestStrategiesAgree runs random writes, on tables with indexes and constraints, under the two strategies that every write allows.
func TestStrategiesAgree(t *testing.T) {
	changed := 0
	for seed := range uint64(8) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			g, a, b := newGenerator(seed), newHarness(t), newHarness(t)
			b.spills = true
			b.restart()
			a.must(a.configure(g.hcl()))
			b.must(b.configure(g.hcl()))
			for i := range 80 {
				if i%20 == 19 {
					a.restart()
					b.restart()
				}
				target := pick(g, g.tables...)
				sql := g.write(target).sql
				if keys := target.uniqueKeys(); len(keys) > 0 && g.chance(40) {
					columns := g.given(target)
					sql = pick(g, "UPSERT INTO ", "UPSERT INTO DATASET ", "REPLACE INTO ") + target.name + columnList(target, columns) + " " +
						g.valuesList(columns, g.clashingRows(target, pick(g, keys...).columns))
				}
				all := "SELECT * FROM " + target.name
				outcome, stored := a.exec("/*+ update_optimized */ "+sql), a.exec(all)
				if d := difference(b.exec("/*+ insert_optimized */ "+sql), outcome, false) + difference(b.exec(all), stored, len(target.key) > 0); d != "" {
					t.Fatalf("%s\n%s\n%s", d, sql, g.ddl())
				}
				a.must(a.verify())
				b.must(b.verify())
				target.setRows(stored.rows)
				changed += int(min(outcome.affected, 1))
			}
		})
	}
	if changed < 8*80/2 {
		t.Errorf("only %d statements changed a row", changed)
	}
}
