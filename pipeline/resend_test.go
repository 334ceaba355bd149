package pipeline

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/ingestd/ingestd/internal/broker/brokertest"
	"github.com/ingestd/ingestd/internal/change"
)

const itemsTopic, itemsPartitions = "db.items", 3

// logEntry is a change in a database's log.
type logEntry struct {
	id                int
	op, before, after string
	// transaction counts from 1, and place is the members of `source` that say where the change stands.
	transaction int
	place       string
}

// database makes the logs of PostgreSQL and of MySQL with compressed transactions, with the positions that real ones give.
type database struct {
	rng   *rand.Rand
	mysql bool
	// states is how many values a row can have. With few, a transaction makes the same change twice.
	states int
	rows   map[int]int
	log    []logEntry
	// lsn is the end of the log, and lastCommit that of the last transaction.
	lsn, lastCommit int
}

func (db *database) row(id int) string {
	if state, found := db.rows[id]; found {
		return fmt.Sprintf(`{"id":%d,"state":%d}`, id, state)
	}
	return "null"
}

func (db *database) transact(transaction int) {
	began := db.lsn
	for step := range 1 + db.rng.IntN(12) {
		e := logEntry{id: db.rng.IntN(6), op: "u", transaction: transaction}
		e.before = db.row(e.id)
		switch state, found := db.rows[e.id]; {
		case !found:
			e.op, db.rows[e.id] = "c", db.rng.IntN(db.states)
		case db.rng.IntN(4) == 0:
			e.op = "d"
			delete(db.rows, e.id)
		case state != 0 && db.rng.IntN(2) == 0:
			db.rows[e.id] = 0
		default:
			db.rows[e.id] = (state + 1 + db.rng.IntN(db.states-1)) % db.states
		}
		e.after = db.row(e.id)
		db.lsn += 1 + db.rng.IntN(100_000)
		lsn := db.lsn
		if step == 0 && e.op == "c" { // it wrote its row long ago, and has waited at the unique index
			lsn = db.rng.IntN(began)
		}
		e.place = fmt.Sprintf(`"lsn":%d,"sequence":"[\"%d\",\"%[1]d\"]"`, lsn, db.lastCommit)
		if db.mysql {
			e.place = fmt.Sprintf(`"file":"log.000001","pos":%d,"row":%d,"server_id":1`, began, db.rng.IntN(2))
		}
		db.log = append(db.log, e)
	}
	db.lsn++
	db.lastCommit = db.lsn
}

// connect returns what a connector sends that is killed now and then. With whole, each run begins before the last transaction that was sent.
func (db *database) connect(runIDs, whole bool) (records []brokertest.Record, resent int) {
	run, clock := 0, 0
	for next := 0; next < len(db.log); next++ {
		e := db.log[next]
		clock++
		record := brokertest.Record{Key: fmt.Appendf(nil, `{"id":%d}`, e.id), Partition: new(int32(e.id % itemsPartitions)), Value: fmt.Appendf(nil,
			`{"op":%q,"before":%s,"after":%s,"source":{"name":"db","table":"items","ts_ms":%d,%s},"ts_ms":%d}`, e.op, e.before, e.after, e.transaction/3+1, e.place, clock)}
		if runIDs {
			record.Headers = []change.Header{{Name: "__debezium.context.runId", Value: fmt.Append(nil, run)}}
		}
		if records = append(records, record); db.rng.IntN(60) > 0 || whole && next < 40 {
			continue
		}
		back := min(next+1, db.rng.IntN(30))
		if whole { // far enough for every partition to see an earlier transaction first
			for partition := range itemsPartitions {
				at, last := next, 0
				for ; at > 0 && (last == 0 || db.log[at].transaction == last || db.log[at].id%itemsPartitions != partition); at-- {
					if last == 0 && db.log[at].id%itemsPartitions == partition {
						last = db.log[at].transaction
					}
				}
				back = max(back, next-at+1)
			}
		}
		next, resent, run, clock = next-back, resent+back, run+1, clock+5000
	}
	return records, resent
}

const itemsHCL = `
table "items" {
  column "id" { type = "bigint" }
  column "state" { type = "bigint" }
  primary_key = ["id"]
}
table "counts" {
  column "name" { type = "text" }
  column "n" { type = "bigint" }
  primary_key = ["name"]
}
pipeline "items" {
  source = "main"
  topics = ["db.items"]
  format = "debezium"
  table  = "items"
}
pipeline "counts" {
  source = "main"
  topics = ["db.items"]
  format = "debezium"
  column "id" { type = "bigint" }
  rule = "INSERT INTO counts SELECT _op, 1 FROM event ON CONFLICT (name) DO UPDATE SET n = n + 1"
}
trigger "audit" {
  table = "items"
  after = "update"
  sql   = "INSERT INTO counts VALUES ('trigger', 1) ON CONFLICT (name) DO UPDATE SET n = n + 1"
}`

// Rows always come right. Counts do too, unless a run begins inside a transaction
// that can make one change twice: nothing then says how much of it is a repeat.
func TestResendsCountOnceWithDefaultSettings(t *testing.T) {
	allSeeds := seeds(t, 4)
	for _, c := range []struct {
		name                        string
		mysql, runIDs, whole, exact bool
		states                      int
	}{
		{name: "PostgreSQL", states: 2, runIDs: true, exact: true},
		{name: "PostgreSQL with no run in its headers", states: 2, exact: true},
		{name: "MySQL that sets values back", mysql: true, states: 2, runIDs: true, whole: true, exact: true},
		{name: "MySQL that makes no change twice", mysql: true, states: 1 << 30, runIDs: true, exact: true},
		{name: "MySQL that sets values back, resent from within", mysql: true, states: 2, runIDs: true},
		{name: "MySQL that sets values back, with no run", mysql: true, states: 2},
	} {
		for _, seed := range allSeeds {
			t.Run(fmt.Sprint(c.name, "/", seed), func(t *testing.T) {
				t.Parallel()
				db := &database{rng: rand.New(rand.NewPCG(seed, 1)), mysql: c.mysql, states: c.states, rows: map[int]int{}, lsn: 1000, lastCommit: 900}
				for transaction := range 120 {
					db.transact(transaction + 1)
				}
				records, resent := db.connect(c.runIDs, c.whole)
				if resent == 0 {
					t.Fatal("nothing is resent")
				}
				r, broker := newRig(t), brokertest.Kafka(t, itemsPartitions, itemsTopic)
				if seed%2 == 0 {
					r.budget.Batch = 1
				}
				config, err := r.load(broker.SourceHCL("main") + itemsHCL)
				r.must(err)
				for part := range slices.Chunk(records, 1+len(records)/4) {
					broker.Publish(t, itemsTopic, part...)
					r.restart()
					r.must(r.catchUp(config))
				}
				var rows []string
				for _, id := range slices.Sorted(maps.Keys(db.rows)) {
					rows = append(rows, fmt.Sprint(id, db.rows[id]))
				}
				r.expectRows("SELECT * FROM items", rows)
				ops := map[string]int{}
				for _, e := range db.log {
					ops[e.op]++
				}
				want := []string{fmt.Sprint(`"insert" `, ops["c"]), fmt.Sprint(`"update" `, ops["u"]), fmt.Sprint(`"delete" `, ops["d"]), fmt.Sprint(`"trigger" `, ops["u"])}
				if c.exact {
					r.expectRows("SELECT * FROM counts", want)
				}
				r.expectRows(fmt.Sprintf("SELECT sum(n) BETWEEN %d AND %d FROM counts WHERE name <> 'trigger'", len(db.log), len(db.log)+resent/4), []string{"true"})
			})
		}
	}
}

const visitsHCL = `
table "visits" {
  column "page" { type = "bigint" }
}
pipeline "visits" {
  source = "main"
  topics = ["db.items"]
  format = "debezium"
  table  = "visits"
}`

// A message with no key goes to any partition, and so does its copy. A COPY gives equal rows one position.
func TestEqualRowsOfAKeylessTableAreKeptAndTheirCopiesAreNot(t *testing.T) {
	for _, runIDs := range []bool{true, false} {
		rng := rand.New(rand.NewPCG(1, 2))
		var records []brokertest.Record
		const positions, rowsEach = 40, 5
		send := func(run, from, to int) {
			for row := from; row < to; row++ {
				record := brokertest.Record{Partition: new(rng.Int32N(itemsPartitions)), Value: fmt.Appendf(nil,
					`{"op":"c","after":{"page":%d},"source":{"table":"visits","ts_ms":1,"lsn":%d},"ts_ns":%d}`, row%2, 100+row/rowsEach, (run+1)*10e9+row)}
				if runIDs {
					record.Headers = []change.Header{{Name: "__debezium.context.runId", Value: fmt.Append(nil, run)}}
				}
				records = append(records, record)
			}
		}
		send(0, 0, 103)
		send(0, 100, 103) // the producer retries a batch
		send(1, 50, 150)
		send(2, 25, positions*rowsEach)
		r, broker := newRig(t), brokertest.Kafka(t, itemsPartitions, itemsTopic)
		broker.Publish(t, itemsTopic, records...)
		c, err := r.load(broker.SourceHCL("main") + visitsHCL)
		r.must(err)
		r.restart()
		r.must(r.catchUp(c))
		r.expectRows("SELECT page, count(*) FROM visits GROUP BY page", []string{"0 100", "1 100"})
	}
}
