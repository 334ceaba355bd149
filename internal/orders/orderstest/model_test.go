package orderstest

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/internal/orders"
)

// The model is fed from Event.Row, so it is only as good as the agreement
// between that and the bytes. This test rebuilds the table from the bytes.
func TestMessagesSayWhatTheModelHolds(t *testing.T) {
	g := orders.NewGenerator(orders.Options{Seed: 1, Tombstones: true})
	var model Model
	var want Counts
	var previous orders.Event
	var lsn int64
	table := map[int64]orders.Row{}
	for i := range 10_000 {
		e := g.Next()
		model.Apply(e)
		want.Events++
		if (previous.Op == orders.Delete) != (e.Value == nil) {
			t.Fatalf("event %d: tombstones must follow deletes and nothing else", i)
		}
		if e.Value == nil {
			if !bytes.Equal(e.Key, previous.Key) {
				t.Fatalf("event %d: tombstone for %s after the delete of %s", i, e.Key, previous.Key)
			}
			want.Skipped++
			previous = e
			continue
		}
		previous = e

		var key struct{ ID int64 }
		var value struct {
			Before, After *orders.Row
			Source        struct{ LSN int64 }
			Op            string
		}
		if err := json.Unmarshal(e.Key, &key); err != nil {
			t.Fatal(err)
		}
		if err := json.Unmarshal(e.Value, &value); err != nil {
			t.Fatal(err)
		}
		if value.Source.LSN <= lsn {
			t.Fatalf("event %d: LSN %d after %d", i, value.Source.LSN, lsn)
		}
		lsn = value.Source.LSN
		stored, found := table[key.ID]
		if found != (value.Before != nil) || found && stored != *value.Before {
			t.Fatalf("event %d: before is %+v, the table has %+v", i, value.Before, stored)
		}
		switch value.Op {
		case "c":
			want.Inserts++
			table[key.ID] = *value.After
		case "u":
			want.Upserts++
			table[key.ID] = *value.After
		case "d":
			want.Deletes++
			delete(table, key.ID)
		}
	}
	if !maps.Equal(model.Rows, table) {
		t.Error("the model's rows differ from those of the messages")
	}
	if model.Counts != want {
		t.Errorf("counts are %+v, want %+v", model.Counts, want)
	}
}

func TestStandardShape(t *testing.T) {
	const events = 100_000
	g := orders.NewGenerator(orders.Options{Seed: 2})
	var model Model
	var size, newStatus, highIDs float64
	for range events {
		e := g.Next()
		size += float64(len(e.Value))
		if e.Op == orders.Update && e.Row.Status != model.Rows[e.Row.ID].Status {
			newStatus++
		}
		if e.Op == orders.Insert && e.Row.ID >= 1<<51 {
			highIDs++
		}
		if r := e.Row; r.ID < 0 || r.ID >= 1<<52 || len(r.Note) < 20 || len(r.Note) > 60 {
			t.Fatalf("out of range: %+v", r)
		}
		model.Apply(e)
	}
	c := model.Counts
	for _, m := range []struct {
		name              string
		got, want, within float64
	}{
		{"bytes an event", size / events, 650, 25},
		{"share of inserts", float64(c.Inserts) / events, 0.35, 0.005},
		{"share of updates", float64(c.Upserts) / events, 0.61, 0.005},
		{"share of deletes", float64(c.Deletes) / events, 0.04, 0.005},
		{"share of updates that move the status", newStatus / float64(c.Upserts), 0.5 * 5 / 6, 0.01},
		{"share of ids in the upper half", highIDs / float64(c.Inserts), 0.5, 0.01},
	} {
		if math.Abs(m.got-m.want) > m.within {
			t.Errorf("%s: %.3f, want %.3f", m.name, m.got, m.want)
		}
	}
}

func TestSnapshotNeverRepeatsAnID(t *testing.T) {
	const events = 100_000
	g := orders.NewGenerator(orders.Options{Mix: orders.Snapshot})
	var model Model
	for range events {
		model.Apply(g.Next())
	}
	if want := (Counts{Events: events, Inserts: events}); model.Counts != want {
		t.Errorf("counts are %+v, want %+v", model.Counts, want)
	}
}

func TestCheck(t *testing.T) {
	const firstMicros = 1_767_225_600_000_000 // the start of 2026
	var model Model
	for id := range int64(2) {
		model.Apply(orders.Event{Op: orders.Insert, Row: orders.Row{
			ID: id, CustomerID: 7, Status: "paid", TotalCents: 100, Currency: "EUR", Note: "n",
			CreatedAt: firstMicros, UpdatedAt: firstMicros + 120_000,
		}})
	}
	row := func(id int) string {
		return fmt.Sprintf(`{"id":%d,"customer_id":7,"status":"paid","total_cents":100,"currency":"EUR","note":"n",`+
			`"created_at":"2026-01-01T00:00:00","updated_at":"2026-01-01T00:00:00.12"}`+"\n", id)
	}
	if err := model.Check(strings.NewReader(row(1) + row(0))); err != nil {
		t.Errorf("the right table: %v", err)
	}
	for _, c := range []struct{ table, want string }{
		{"", "2 of 2 orders are missing"},
		{row(0), "1 of 2 orders are missing"},
		{row(0) + row(0), "row 2 repeats"},
		{row(0) + row(1) + row(2), "row 3 is an order that should not exist"},
		{row(0) + strings.Replace(row(1), "paid", "packed", 1), "row 2 has the wrong status"},
		{row(0) + strings.Replace(row(1), ".12", ".121", 1), "row 2 has the wrong updated_at"},
		{row(0) + strings.Replace(row(1), `"note"`, `"memo"`, 1), "row 2: json: unknown field"},
		{row(0) + row(1)[:20], "row 2: unexpected EOF"},
	} {
		if err := model.Check(strings.NewReader(c.table)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}

func TestCheckJoin(t *testing.T) {
	model := Model{Rows: map[int64]orders.Row{
		1: {ID: 1, CustomerID: 1, Status: "paid", TotalCents: 5},
		2: {ID: 2, CustomerID: 2, Status: "packed", TotalCents: 6},
	}}
	const right = `{"id":1,"status":"paid","total_cents":5,"name":"customer 1"}
{"id":2,"status":"packed","total_cents":6,"name":null}`
	if err := model.CheckJoin(strings.NewReader(right), NewCustomers(1)); err != nil {
		t.Error(err)
	}
	for _, c := range []struct{ from, to, want string }{
		{"paid", "packed", "row 1 has the wrong status"},
		{"6", "7", "row 2 has the wrong total_cents"},
		{"customer 1", "customer 2", "row 1 has the wrong name"},
		{`"customer 1"`, "null", "row 1 has the wrong name"},
		{"null", `""`, "row 2 has the wrong name"},
	} {
		err := model.CheckJoin(strings.NewReader(strings.Replace(right, c.from, c.to, 1)), NewCustomers(1))
		if err == nil || err.Error() != c.want {
			t.Errorf("with %s for %s: got %v, want %q", c.to, c.from, err, c.want)
		}
	}
}
