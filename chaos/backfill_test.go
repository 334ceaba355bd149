package chaos

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/ingestd/ingestd/internal/broker/brokertest"
	"github.com/ingestd/ingestd/internal/orders"
	"github.com/ingestd/ingestd/internal/orders/orderstest"
)

const customersTopic = "shop.public.customers"

// shopHCL asks for the least memory, under which a backfill takes the most batches.
const shopHCL = `memory = "128MiB"
` + orders.PipelineHCL + orderstest.CustomersHCL + `
pipeline "customers" {
  source = "main"
  topics = ["` + customersTopic + `"]
  format = "debezium"
  table  = "customers"
}
`

// A backfillName says which index, or with no Index which join index, is meant.
type backfillName struct {
	Table string `json:"table"`
	Index string `json:"index"`
}

// newIndexes are several, because one is backfilled in little more time than the
// daemon takes to reach the broker. Each has a condition that it serves.
var newIndexes = []struct {
	name, column, where string
	holds               func(orders.Row) bool
}{
	{"by_total", "total_cents", "BETWEEN 40000 AND 60000", func(r orders.Row) bool { return r.TotalCents >= 40000 && r.TotalCents <= 60000 }},
	{"by_note", "note", "BETWEEN 'k' AND 'm'", func(r orders.Row) bool { return r.Note >= "k" && r.Note <= "m" }},
	{"by_currency", "currency", "= 'JPY'", func(r orders.Row) bool { return r.Currency == "JPY" }},
}

// TestKillDuringBackfills adds indexes and a join index to a table that has rows,
// and kills the daemon in the middle of their backfills while both sides change.
func TestKillDuringBackfills(t *testing.T) {
	t.Parallel()
	const wantKills = 2
	workload := orders.Options{Seed: seed(t), Mix: orders.Mix{Inserts: 6, Updates: 3, Deletes: 1}, Tombstones: true}
	broker := brokertest.Kafka(t, 4, orders.Topic, customersTopic)
	f := &backfillKiller{
		shop:      shop{t: t, broker: broker, generator: orders.NewGenerator(workload)},
		node:      newNode(t),
		rng:       rand.New(rand.NewPCG(workload.Seed, 1)),
		customers: orderstest.Customers{},
	}
	f.publish(120_000)
	f.changeCustomers(30_000)
	indexes := []string{orders.IndexesHCL}
	for _, x := range newIndexes {
		indexes = append(indexes, fmt.Sprintf("index %q { columns = [%q] }", x.name, x.column))
	}

	// A backfill can outrun the test, which then drops them all and adds them again.
	for round := 0; min(f.indexKills, f.joinKills) < wantKills; round++ {
		if round == 10 {
			t.Fatal("too few kills fell in the middle of a backfill for this run to prove anything")
		}
		f.node.configure(broker.SourceHCL("main"), shopHCL, orders.TableHCL)
		f.node.catchUp(0)
		f.node.configure(broker.SourceHCL("main"), shopHCL, orderstest.JoinHCL, orderstest.Table(indexes...))
		for f.life() {
		}
		f.check()
		t.Logf("%d events; %d kills while backfilling an index, %d while backfilling the join index", len(f.sent), f.indexKills, f.joinKills)
	}
}

// A backfillKiller kills the daemon on one node until its backfills are done.
type backfillKiller struct {
	shop
	node      *node
	rng       *rand.Rand
	customers orderstest.Customers

	// aimedAt is the backfill that was part done at the last kill. That kill counts
	// once the next life has had to take the backfill up again.
	aimedAt               *backfillName
	indexKills, joinKills int
}

// life starts the daemon, and kills it once it has applied events and moved a
// backfill on by a random share. It returns whether a backfill was left before the kill.
func (f *backfillKiller) life() bool {
	d := f.node.start()
	select {
	case <-d.started.reached:
	case <-d.exited:
		f.t.Fatalf("the daemon did not start (%v):\n%s", d.cmd.ProcessState, &d.log)
	}
	share := f.rng.Float64() / 4
	first := f.status()
	now := first
	for len(now.Fills) > 0 && !now.movedOn(first, share) {
		f.publish(300)
		f.changeCustomers(100)
		now = f.status()
	}
	if !<-d.killAfter(nil, time.Duration(f.rng.IntN(5000))*time.Microsecond) {
		f.t.Fatalf("the daemon ended before its kill (%v):\n%s", d.cmd.ProcessState, &d.log)
	}

	if f.aimedAt != nil && slices.Contains(parseLog(d.log.Bytes()), logLine{Event: "fill_started", backfillName: *f.aimedAt}) {
		if f.aimedAt.Index == "" {
			f.joinKills++
		} else {
			f.indexKills++
		}
	}
	f.aimedAt = nil
	if len(now.Fills) > 0 {
		f.aimedAt = &now.Fills[0].backfillName
	}
	return f.aimedAt != nil
}

// status is what these tests read of `ingestd status`.
type status struct {
	Pipelines []struct{ Events int64 }
	// Fills has the one that is under way first.
	Fills []struct {
		backfillName
		Rows, Total int64
		Error       string
	}
}

func (f *backfillKiller) status() (s status) {
	printed, _ := f.node.exec(0, "status", "--check", "--format", "json")
	if err := json.Unmarshal(printed, &s); err != nil {
		f.t.Fatalf("%v in %s", err, printed)
	}
	for _, backfill := range s.Fills {
		if backfill.Error != "" {
			f.t.Fatalf("a backfill failed: %s", printed)
		}
	}
	return s
}

// movedOn says whether, since an earlier status, every pipeline has applied
// events and the backfill has read more than a share of its rows.
func (s status) movedOn(since status, share float64) bool {
	for i, p := range s.Pipelines {
		if p.Events == since.Pipelines[i].Events {
			return false
		}
	}
	backfill := s.Fills[0]
	rows := s.Fills[0].Rows
	if backfill.backfillName == since.Fills[0].backfillName {
		rows -= since.Fills[0].Rows
	}
	return float64(rows) > share*float64(backfill.Total)
}

// changeCustomers adds, renames and deletes customers at random.
func (f *backfillKiller) changeCustomers(events int) {
	records := make([]brokertest.Record, events)
	for i := range records {
		id := 1 + f.rng.Int64N(orders.CustomerCount)
		records[i].Key = fmt.Appendf(nil, `{"id":%d}`, id)
		if _, found := f.customers[id]; found && f.rng.IntN(2) == 0 {
			delete(f.customers, id)
			records[i].Value = fmt.Appendf(nil, `{"op":"d","before":{"id":%d},"after":null}`, id)
			continue
		}
		f.customers[id] = fmt.Sprint("customer ", f.rng.Uint32())
		records[i].Value = fmt.Appendf(nil, `{"op":"u","before":null,"after":{"id":%d,"name":%q}}`, id, f.customers[id])
	}
	f.broker.Publish(f.t, customersTopic, records...)
}

// check catches up, which verifies what was backfilled, and then reads through it.
func (f *backfillKiller) check() {
	t, n := f.t, f.node
	checkDefaultRule(t, n, n.catchUp(0), f.sent)
	model := modelOf(f.sent)
	if err := model.CheckJoin(bytes.NewReader(n.query("SELECT * FROM orders_wide")), f.customers); err != nil {
		t.Errorf("the join index differs from the model: %v", err)
	}
	for _, x := range newIndexes {
		// The planner takes a limit that it cannot know for that of a page, and so reads through the index.
		sql := fmt.Sprintf("SELECT * FROM orders WHERE %s %s ORDER BY %[1]s LIMIT (SELECT 1000000000)", x.column, x.where)
		if plan := n.query("EXPLAIN " + sql); !bytes.Contains(plan, []byte(x.name)) {
			t.Errorf("%s does not use %s:\n%s", sql, x.name, plan)
		}
		want := orderstest.Model{Rows: maps.Clone(model.Rows)}
		maps.DeleteFunc(want.Rows, func(_ int64, row orders.Row) bool { return !x.holds(row) })
		if err := want.Check(bytes.NewReader(n.query(sql))); err != nil {
			t.Errorf("the rows that %s finds differ from the model: %v", x.name, err)
		}
	}
}
