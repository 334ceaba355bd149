// Package orderstest has what only tests and the benchmark need of the orders workload:
// a model of the table that its events should leave, and variants of its configuration.
//
// Like package orders, it imports nothing of the product that it is used to check.
package orderstest

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/ingestd/ingestd/internal/orders"
)

// Counts are the totals of a pipeline, named as in its `progress` log line.
type Counts struct {
	// Events counts every message, tombstones included.
	Events  int64 `json:"events"`
	Inserts int64 `json:"inserts"`
	// Upserts counts the updates.
	Upserts int64 `json:"upserts"`
	Deletes int64 `json:"deletes"`
	// Skipped counts the tombstones.
	Skipped int64 `json:"skipped"`
}

// Model is the table that a stream of events should leave under the default
// rule. The zero value is an empty table.
type Model struct {
	Rows   map[int64]orders.Row
	Counts Counts
}

// Apply applies one event. What it counts follows from what the table held,
// not from what the event calls itself.
func (m *Model) Apply(e orders.Event) {
	if m.Rows == nil {
		m.Rows = make(map[int64]orders.Row)
	}
	m.Counts.Events++
	_, found := m.Rows[e.Row.ID]
	removes := e.Op == orders.Delete || e.Op == orders.Tombstone
	switch {
	case removes && found:
		delete(m.Rows, e.Row.ID)
		m.Counts.Deletes++
	case removes:
		m.Counts.Skipped++
	case found:
		m.Rows[e.Row.ID] = e.Row
		m.Counts.Upserts++
	default:
		m.Rows[e.Row.ID] = e.Row
		m.Counts.Inserts++
	}
}

// Printed is a row as `ingestd sql --format json` prints it.
type Printed struct {
	orders.Row
	CreatedAt string `json:"created_at"`
	UpdatedAt string `json:"updated_at"`
}

// Print returns the row in its printed form.
func Print(r orders.Row) Printed {
	const layout = "2006-01-02T15:04:05.999999"
	p := Printed{
		Row:       r,
		CreatedAt: time.UnixMicro(r.CreatedAt).UTC().Format(layout),
		UpdatedAt: time.UnixMicro(r.UpdatedAt).UTC().Format(layout),
	}
	// These are hidden in JSON, so a row that is read back has none.
	p.Row.CreatedAt, p.Row.UpdatedAt = 0, 0
	return p
}

// Check reads a whole table, as [Printed] rows in any order, and reports the
// first way in which it differs from the model.
func (m *Model) Check(table io.Reader) error {
	return compare(table, m.Rows, func(got Printed) int64 { return got.ID },
		func(got Printed, want orders.Row) string {
			if printed := Print(want); got != printed {
				return differences(got, printed)
			}
			return ""
		})
}

// compare reads JSON rows, of which there must be one for each order. wrong
// names what is amiss in one, or returns "".
func compare[T any](table io.Reader, rows map[int64]orders.Row, id func(T) int64, wrong func(got T, want orders.Row) string) error {
	dec := json.NewDecoder(table)
	dec.DisallowUnknownFields()
	seen := make(map[int64]bool, len(rows))
	for n := 1; ; n++ {
		var got T
		err := dec.Decode(&got)
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return fmt.Errorf("row %d: %w", n, err)
		}
		want, found := rows[id(got)]
		switch {
		case !found:
			return fmt.Errorf("row %d is an order that should not exist", n)
		case seen[want.ID]:
			return fmt.Errorf("row %d repeats an earlier order", n)
		}
		if columns := wrong(got, want); columns != "" {
			return fmt.Errorf("row %d has the wrong %s", n, columns)
		}
		seen[want.ID] = true
	}
	if missing := len(rows) - len(seen); missing > 0 {
		return fmt.Errorf("%d of %d orders are missing", missing, len(rows))
	}
	return nil
}

func differences(a, b Printed) string {
	var names []string
	for _, column := range []struct {
		name  string
		equal bool
	}{
		{"customer_id", a.CustomerID == b.CustomerID},
		{"status", a.Status == b.Status},
		{"total_cents", a.TotalCents == b.TotalCents},
		{"currency", a.Currency == b.Currency},
		{"note", a.Note == b.Note},
		{"created_at", a.CreatedAt == b.CreatedAt},
		{"updated_at", a.UpdatedAt == b.UpdatedAt},
	} {
		if !column.equal {
			names = append(names, column.name)
		}
	}
	return strings.Join(names, ", ")
}
