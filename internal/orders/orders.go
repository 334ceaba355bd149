// Package orders generates the standard workload: the changes of a shop's
// orders table, as Debezium's Postgres connector writes them under REPLICA
// IDENTITY FULL. Package orderstest has a model of the table that they should leave.
//
// It imports nothing else of ingestd, so that a bug in the product cannot
// repeat itself in the answer that the product is checked against.
package orders

// Topic is the Kafka topic or NATS subject on which Debezium would put the
// table's changes.
const Topic = "shop.public.orders"

// TableHCL declares the table with its indexes.
const TableHCL = TableStart + IndexesHCL + "}\n"

// TableStart opens the table's block and declares its columns. The events carry no
// schema, so the table has to give the unit of their timestamps.
const TableStart = `table "orders" {
  column "id" { type = "bigint" }
  column "customer_id" { type = "bigint" }
  column "status" { type = "text" }
  column "total_cents" { type = "bigint" }
  column "currency" { type = "text" }
  column "note" { type = "text" }
  column "created_at" {
    type     = "timestamp"
    encoding = "micros"
  }
  column "updated_at" {
    type     = "timestamp"
    encoding = "micros"
  }
  primary_key = ["id"]

`

// IndexesHCL declares the workload's two indexes.
const IndexesHCL = `  index "by_customer" { columns = ["customer_id"] }
  index "by_status" { columns = ["status"] }
`

// PipelineHCL declares the pipeline "orders", which applies [Topic] from the
// source named "main" to the table under the default rule.
const PipelineHCL = PipelineStart + `  table  = "orders"` + "\n}\n"

// PipelineStart opens the pipeline's block and declares what it reads.
const PipelineStart = `pipeline "orders" {
  source = "main"
  topics = ["` + Topic + `"]
  format = "debezium"
`

// Row is one order.
type Row struct {
	ID         int64  `json:"id"`
	CustomerID int64  `json:"customer_id"`
	Status     string `json:"status"`
	TotalCents int64  `json:"total_cents"`
	Currency   string `json:"currency"`
	Note       string `json:"note"`
	// CreatedAt and UpdatedAt are microseconds since 1970.
	CreatedAt int64 `json:"created_at"`
	UpdatedAt int64 `json:"updated_at"`
}

// Op is what an event does.
type Op byte

// The operations. Those that have an envelope are Debezium's letters for them.
const (
	Insert    Op = 'c'
	Update    Op = 'u'
	Delete    Op = 'd'
	Tombstone Op = 0
)

// Event is one message, with what it means.
type Event struct {
	Op Op
	// Row is the row after the change, or before it for a delete and its
	// tombstone.
	Row Row
	// Before is the row before an update.
	Before Row
	// Key and Value are the message, and the caller may keep them. A
	// tombstone's Value is nil.
	Key, Value []byte
}
