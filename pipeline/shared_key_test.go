package pipeline

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

var sharedSeeds = flag.Int("shared-seeds", 4, "how many seeds of shared keys to try")

// deferringSource is a PostgreSQL table whose key is checked only at the commit, behind Debezium.
type deferringSource struct {
	rng  *rand.Rand
	rows []sharedRow
	// twins says that rows take few values, so that two on one key are often equal.
	twins bool

	lsn, lastCommit, transaction, values int
	events                               []string
}

type sharedRow struct{ id, v int }

const (
	sharedKeys = 6
	mostPerKey = 4
)

func (r *sharedRow) json() string {
	if r == nil {
		return "null"
	}
	return fmt.Sprintf(`{"id":%d,"v":%d}`, r.id, r.v)
}

func (s *deferringSource) emit(op string, before, after *sharedRow) {
	s.events = append(s.events, fmt.Sprintf(`{"op":%q,"before":%s,"after":%s,"source":{"connector":"postgresql","table":"t","lsn":%d,"sequence":"[\"%d\",\"%[4]d\"]","txId":%[6]d,"ts_ms":%[6]d000}}`+"\n",
		op, before.json(), after.json(), s.lsn, s.lastCommit, s.transaction))
}

func (s *deferringSource) rowsOn(id int) (n int) {
	for _, r := range s.rows {
		if r.id == id {
			n++
		}
	}
	return n
}

func (s *deferringSource) newValue() int {
	if s.twins {
		return 1 + s.rng.IntN(2)
	}
	s.values++
	return s.values
}

func (s *deferringSource) delete(i int) {
	s.emit("d", &s.rows[i], nil)
	s.rows = slices.Delete(s.rows, i, i+1)
}

func (s *deferringSource) insert(r sharedRow) {
	s.emit("c", nil, &r)
	s.rows = append(s.rows, r)
}

func (s *deferringSource) step() {
	s.lsn += 10
	id := s.rng.IntN(sharedKeys)
	hasRoom := s.rowsOn(id) < mostPerKey
	if len(s.rows) == 0 || s.rng.IntN(4) == 0 {
		if hasRoom {
			s.insert(sharedRow{id, s.newValue()})
		}
		return
	}
	i := s.rng.IntN(len(s.rows))
	switch row := s.rows[i]; s.rng.IntN(4) {
	case 0:
		s.delete(i)
	case 1:
		s.rows[i].v = s.newValue()
		s.emit("u", &row, &s.rows[i])
	default:
		if hasRoom && id != row.id {
			s.delete(i)
			s.insert(sharedRow{id, row.v})
		}
	}
}

// commit runs a transaction, which ends by deleting rows until each key has one at most.
func (s *deferringSource) commit() {
	s.transaction++
	for range 1 + s.rng.IntN(12) {
		s.step()
	}
	s.rng.Shuffle(len(s.rows), func(i, j int) { s.rows[i], s.rows[j] = s.rows[j], s.rows[i] })
	for i := len(s.rows) - 1; i >= 0; i-- {
		if s.rowsOn(s.rows[i].id) > 1 {
			s.lsn += 10
			s.delete(i)
		}
	}
	s.lsn += 10
	s.lastCommit = s.lsn
}

const sharedKeyHCL = `
table "t" {
  column "id" { type = "bigint" }
  column "v" { type = "bigint" }
  primary_key = ["id"]
  index "by_v" { columns = ["v"] }
}
pipeline "p" {
  source = "files"
  topics = ["in"]
  format = "debezium"
  %s
}`

func TestRowsThatShareAKeyWithinATransactionAllSurvive(t *testing.T) {
	const copied = "SELECT id, v FROM t"
	for _, c := range []struct {
		name, settings string
		resends        bool
	}{
		{"default rule", `table = "t"`, true},
		{"by arrival", "table = \"t\"\norder_by = \"arrival\"", false},
		{"MERGE", `rule = "MERGE INTO t USING event e ON t.id = e.id WHEN MATCHED AND e._op = 'delete' THEN DELETE ` +
			`WHEN MATCHED THEN UPDATE SET v = e.v WHEN NOT MATCHED AND e._op <> 'delete' THEN INSERT VALUES (e.id, e.v)"`, true},
		{"counter", `rule = "INSERT INTO t SELECT id, 1 FROM event ON CONFLICT (id) DO UPDATE SET v = v + 1"` + "\non_delete = \"apply\"", true},
	} {
		t.Run(c.name, func(t *testing.T) {
			var last string
			defer func() { t.Log(last) }()
			for _, seed := range seeds(t, *sharedSeeds) {
				s := &deferringSource{rng: rand.New(rand.NewPCG(seed, 13)), twins: c.resends && seed%2 == 1, lsn: 100, lastCommit: 50}
				r := newRig(t)
				r.budget.Batch = oneOf(s.rng, 1, r.budget.Batch)
				r.restart()
				sent := 0
				for range 25 {
					s.commit()
					crash := sent + s.rng.IntN(len(s.events)-sent+1)
					stream := strings.Join(s.events[sent:crash], "")
					if c.resends {
						crash = max(0, crash-s.rng.IntN(20))
					}
					stream += strings.Join(s.events[crash:], "")
					r.appendFile("in", stream)
					last = fmt.Sprintf("seed %d ended with:\n%s", seed, stream)
					sent = len(s.events)
					r.level(fmt.Sprintf(sharedKeyHCL, c.settings))
					if c.name == "counter" {
						r.expectRows("SELECT coalesce(sum(v), 0)::bigint FROM t", []string{fmt.Sprint(len(s.events))})
						continue
					}
					var want []string
					for _, row := range s.rows {
						want = append(want, fmt.Sprint(row.id, row.v))
					}
					r.expectRows(copied, want)
					r.expectRows(copied+" WHERE v > 0", want)
				}
				r.stop()
			}
		})
	}
}
