package chaos

import (
	"maps"
	"slices"
	"testing"

	"github.com/ingestd/ingestd/internal/orders"
	"github.com/ingestd/ingestd/internal/orders/orderstest"
)

// counterRule adds every event to its customer's tally, so one that is lost or
// applied twice shows for good. Triggers add each change of a tally to one of
// 16 regions. The join index is on the count itself, so every event moves a
// row of it, into a match or out of one.
var counterRule = setup{
	cost:  3,
	check: checkCounterRule,
	load:  "INSERT INTO badges VALUES (1, 'new'), (2, 'back'), (4, 'regular'), (7, 'loyal')",
	hcl: `table "tallies" {
  column "customer_id" { type = "bigint" }
  column "events" { type = "bigint" }
  column "cents" { type = "bigint" }
  primary_key = ["customer_id"]
}

table "regions" {
  column "region" { type = "bigint" }
  column "customers" { type = "bigint" }
  column "events" { type = "bigint" }
  column "cents" { type = "bigint" }
  primary_key = ["region"]
}

table "badges" {
  column "events" { type = "bigint" }
  column "badge" { type = "text" }
  primary_key = ["events"]
}

trigger "first_event" {
  table = "tallies"
  after = "insert"
  sql   = <<-SQL
    INSERT INTO regions VALUES (new.customer_id % 16, 1, 1, new.cents)
    ON CONFLICT (region) DO UPDATE SET customers = customers + 1, events = events + 1, cents = cents + excluded.cents
  SQL
}

trigger "later_event" {
  table = "tallies"
  after = "update"
  sql   = "UPDATE regions SET events = events + 1, cents = cents + new.cents - old.cents WHERE region = new.customer_id % 16"
}

join_index "awards" {
  sql = "SELECT t.customer_id, t.events, t.cents, b.badge FROM tallies t LEFT JOIN badges b ON t.events = b.events"
}
` + orderstest.Pipeline(`
  column "id" { type = "bigint" }
  column "customer_id" { type = "bigint" }
  column "total_cents" { type = "bigint" }
  on_delete = "apply"
  rule = <<-SQL
    INSERT INTO tallies SELECT customer_id, 1, total_cents FROM event
    ON CONFLICT (customer_id) DO UPDATE SET events = events + 1, cents = cents + excluded.cents
  SQL`),
}

type tally struct {
	CustomerID    int64 `json:"customer_id"`
	Events, Cents int64
}

type region struct{ Region, Customers, Events, Cents int64 }

type award struct {
	tally
	Badge string
}

func checkCounterRule(t *testing.T, n *node, log []logLine, sent []orders.Event) {
	byCustomer := map[int64]tally{}
	counts := orderstest.Counts{Events: int64(len(sent))}
	for _, e := range sent {
		was, found := byCustomer[e.Row.CustomerID]
		switch {
		case e.Op == orders.Tombstone:
			counts.Skipped++
			continue
		case found:
			counts.Upserts++
		default:
			counts.Inserts++
		}
		byCustomer[e.Row.CustomerID] = tally{e.Row.CustomerID, was.Events + 1, was.Cents + e.Row.TotalCents}
	}

	var tallies []tally
	var awards []award
	regions := make([]region, 16)
	badges := map[int64]string{1: "new", 2: "back", 4: "regular", 7: "loyal"}
	for _, id := range slices.Sorted(maps.Keys(byCustomer)) {
		c, r := byCustomer[id], regions[id%16]
		tallies = append(tallies, c)
		awards = append(awards, award{c, badges[c.Events]})
		regions[id%16] = region{id % 16, r.Customers + 1, r.Events + c.Events, r.Cents + c.Cents}
	}
	wantExactly(n, "SELECT * FROM tallies ORDER BY customer_id", tallies)
	wantExactly(n, "SELECT * FROM regions ORDER BY region", regions)
	wantExactly(n, "SELECT * FROM awards ORDER BY customer_id", awards)
	if got, want := lastLine(t, log, "orders", "progress").totals, (totals{Counts: counts}); got != want {
		t.Errorf("the totals are %+v, want %+v", got, want)
	}
}

// wantExactly reports the first difference in a statement's rows.
func wantExactly[T comparable](n *node, sql string, want []T) {
	n.t.Helper()
	got := rowsOf[T](n, sql)
	if len(got) != len(want) {
		n.t.Errorf("%s: %d rows, want %d", sql, len(got), len(want))
	}
	for i := range min(len(got), len(want)) {
		if got[i] != want[i] {
			n.t.Errorf("%s: row %d is %+v, want %+v", sql, i+1, got[i], want[i])
			return
		}
	}
}
