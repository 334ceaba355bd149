package orderstest

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/orders"
)

// CustomersHCL declares the table that customer_id refers to.
const CustomersHCL = `table "customers" {
  column "id" { type = "bigint" }
  column "name" { type = "text" }
  primary_key = ["id"]
}
`

// JoinHCL declares the join index "orders_wide". It has both columns that
// updates set, so nearly every event changes it.
const JoinHCL = `join_index "orders_wide" {
  sql = "SELECT o.id, o.status, o.total_cents, c.name FROM orders o LEFT JOIN customers c ON o.customer_id = c.id"
}
`

// Customers is the table "customers", as names by id.
type Customers map[int64]string

// NewCustomers returns the customers from 1 to count.
func NewCustomers(count int64) Customers {
	c := make(Customers, count)
	for id := range count {
		c[id+1] = fmt.Sprint("customer ", id+1)
	}
	return c
}

// SQL returns statements that insert them. No name may have a quote in it.
func (c Customers) SQL() string {
	var sql strings.Builder
	for ids := range slices.Chunk(slices.Sorted(maps.Keys(c)), 5000) {
		separator := "INSERT INTO customers VALUES"
		for _, id := range ids {
			fmt.Fprintf(&sql, "%s (%d, '%s')", separator, id, c[id])
			separator = ","
		}
		sql.WriteString(";\n")
	}
	return sql.String()
}

// CheckJoin is [Model.Check] for the rows of the join index of [JoinHCL].
func (m *Model) CheckJoin(join io.Reader, customers Customers) error {
	type joined struct {
		ID         int64   `json:"id"`
		Status     string  `json:"status"`
		TotalCents int64   `json:"total_cents"`
		Name       *string `json:"name"`
	}
	return compare(join, m.Rows, func(got joined) int64 { return got.ID },
		func(got joined, want orders.Row) string {
			name, found := customers[want.CustomerID]
			switch {
			case got.Status != want.Status:
				return "status"
			case got.TotalCents != want.TotalCents:
				return "total_cents"
			case found != (got.Name != nil) || found && *got.Name != name:
				return "name"
			}
			return ""
		})
}
