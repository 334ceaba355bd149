package session_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/pipeline/internal/stagetest"
	"github.com/ingestd/ingestd/pipeline/session"
)

// derivedTables has all that a write to t can reach: an index, a trigger into a table with no key, and a join index.
var derivedTables = stagetest.Table(`index "by_note" { columns = ["note"] }`) + `
table "history" {
  column "id" { type = "bigint" }
  column "note" { type = "text" }
}
trigger "audit" {
  table = "t"
  after = "update"
  sql   = "INSERT INTO history VALUES (new.id, old.note)"
}
join_index "pairs" { sql = "SELECT a.id, b.id AS other FROM t a JOIN t b ON a.note = b.note" }
`

func newDerivedRig(t *testing.T) *rig {
	r := stagetest.New(t, derivedTables)
	return &rig{Rig: r, t: t, executor: session.NewExecutor(r.Engine, nil)}
}

func (r *rig) contents(in runner) string {
	return strings.Join([]string{
		r.run(in, "SELECT id, note FROM t ORDER BY id"),
		r.run(in, "SELECT id FROM t WHERE note = '1' ORDER BY id"),
		r.run(in, "SELECT id, note FROM history ORDER BY id, note"),
		r.run(in, "SELECT id, other FROM pairs ORDER BY id, other"),
	}, " | ")
}

// randomWrite changes rows with keys from base to base+9. It can fail on a key after it has written some.
func randomWrite(random *rand.Rand, base int) string {
	a, b, note := base+random.IntN(10), base+random.IntN(10), random.IntN(3)
	return []string{
		fmt.Sprintf("INSERT INTO t VALUES (%d, '%d'), (%d, '%[2]d')", a, note, b),
		fmt.Sprintf("UPDATE t SET note = '%d' WHERE id BETWEEN %d AND %d", note, a, b),
		fmt.Sprintf("UPDATE t SET id = %d WHERE id = %d", a, b),
		fmt.Sprintf("DELETE FROM t WHERE id = %d", a),
	}[random.IntN(4)]
}

// A transaction with savepoints, beside other commits, must see and leave what its surviving statements do on their own.
func TestOnlyWritesThatWereNotRolledBackCount(t *testing.T) {
	for seed := range uint64(12) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			r, plain := newDerivedRig(t), newDerivedRig(t)
			if seed%2 == 1 {
				r.Budget.Query = 16 << 10 // too little to keep the steps
			}
			tx, err := r.executor.Begin(t.Context(), false)
			stagetest.Must(t, err)
			tx.Savepoint()
			survivors := [][]string{nil} // those since each savepoint
			rollBack := func(n int) {
				stagetest.Must(t, tx.RollbackTo(t.Context(), n))
				survivors = append(survivors[:n], nil)
			}
			for range 80 {
				last := len(survivors) - 1
				switch random.IntN(10) {
				case 0, 1, 2:
					tx.Savepoint()
					survivors = append(survivors, nil)
				case 3:
					rollBack(max(last-random.IntN(2), 0))
				case 4, 5:
					sql := randomWrite(random, 100)
					err := r.executor.Run(t.Context(), r.prepare(sql), nil, new(printedRows))
					if sqlerr.CodeOf(err) != sqlerr.UniqueViolation {
						stagetest.Must(t, err)
						plain.run(plain.executor, sql)
					}
				default:
					sql := randomWrite(random, 0)
					p := r.prepare(sql)
					stagetest.Must(t, tx.Refresh(t.Context(), p))
					if err := tx.Run(t.Context(), p, nil, new(printedRows)); sqlerr.CodeOf(err) == sqlerr.UniqueViolation {
						rollBack(last)
					} else {
						stagetest.Must(t, err)
						survivors[last] = append(survivors[last], sql)
					}
				}
			}
			stagetest.Equal(t, "rows outside", r.contents(r.executor), plain.contents(plain.executor))
			for _, sql := range slices.Concat(survivors...) {
				plain.run(plain.executor, sql)
			}
			want := plain.contents(plain.executor)
			stagetest.Must(t, tx.Refresh(t.Context(), r.prepare("SELECT 1")))
			stagetest.Equal(t, "rows within", r.contents(tx), want)
			stagetest.Must(t, tx.Commit(t.Context()))
			stagetest.Must(t, tx.Close())
			r.Crash()
			r.executor = session.NewExecutor(r.Engine, nil)
			stagetest.Equal(t, "rows after a crash", r.contents(r.executor), want)
		})
	}
}

func TestAStrictCommitChecksAQueryFromBeforeARollback(t *testing.T) {
	r := newRig(t)
	tx := r.begin(true)
	tx.Savepoint()
	r.run(tx, "SELECT note FROM t")
	r.run(tx, "DELETE FROM t")
	stagetest.Must(t, tx.RollbackTo(t.Context(), 0))
	r.run(tx, "INSERT INTO t (id) VALUES (2)")
	r.Exec("UPDATE t SET note = 'b'")
	stagetest.Equal(t, "code", sqlerr.CodeOf(tx.Commit(t.Context())), sqlerr.SerializationFailure)
}
