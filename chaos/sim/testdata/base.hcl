# The simulation puts the blocks of each round in place of the line with "more" in it.
data_dir = "data"

source "file" "files" {}

table "orders" {
  column "id" { type = "bigint" }
  column "customer" { type = "bigint" }
  column "status" { type = "integer" }
  column "placed" { type = "bigint" }
  column "note" { type = "text" }
  column "sizes" { type = "integer[]" }
  primary_key  = ["id"]
  range_filter = "placed"

  index "by_customer" { columns = ["customer"] }
  index "by_sizes" { columns = ["sizes"] }
  # more
}

table "history" {
  column "id" { type = "bigint" }
  column "was" { type = "integer" }
  column "became" { type = "integer" }
}

trigger "history" {
  table = "orders"
  after = "update"
  when  = "old.status <> new.status"
  sql   = "INSERT INTO history VALUES (new.id, old.status, new.status)"
}

pipeline "orders" {
  source   = "files"
  topics   = ["orders"]
  format   = "debezium"
  table    = "orders"
  where    = "status <> 0"
  on_error = "dead_letter"
}

table "customers" {
  column "id" { type = "bigint" }
  column "code" { type = "integer" }
  column "version" { type = "bigint" }
  primary_key = ["id"]

  index "by_code" {
    columns = ["code"]
    unique  = true
  }
}

pipeline "customers" {
  source   = "files"
  topics   = ["customers"]
  format   = "json"
  table    = "customers"
  order_by = "version"
  on_error = "dead_letter"
}

table "revenue" {
  column "customer" { type = "bigint" }
  column "cents" { type = "bigint" }
  primary_key = ["customer"]
}

pipeline "payments" {
  source = "files"
  topics = ["payments"]
  format = "debezium"
  rule   = "INSERT INTO revenue SELECT customer, cents FROM event ON CONFLICT (customer) DO UPDATE SET cents = revenue.cents + excluded.cents"
}

table "sessions" {
  column "id" { type = "bigint" }
  column "seen" { type = "timestamptz" }
  primary_key = ["id"]

  ttl {
    column = "seen"
    after  = "1h"
  }
}

pipeline "sessions" {
  source = "files"
  topics = ["sessions"]
  format = "json"
  table  = "sessions"
}

table "accounts" {
  column "id" { type = "bigint" }
  column "balance" { type = "bigint" }
  primary_key = ["id"]

  check "covered" { sql = "balance >= 0" }
}

table "transfers" {
  column "number" { type = "bigint" }
  primary_key = ["number"]
}

table "parts" {
  column "id" { type = "bigint" }
  column "n" { type = "bigint" }
  primary_key = ["id"]

  index "by_n" { columns = ["n"] }
}

pipeline "parts" {
  source = "files"
  topics = ["parts"]
  format = "debezium"
  table  = "parts"
}

table "resnapshots" {
  column "id" { type = "bigint" }
  column "n" { type = "bigint" }
  primary_key = ["id"]
  index "resnapshots_by_n" { columns = ["n"] }
}

pipeline "resnapshots" {
  source = "files"
  topics = ["resnapshots"]
  format = "debezium"
  table  = "resnapshots"

  on_snapshot = "replace"
}

table "merged" {
  column "id" { type = "bigint" }
  column "n" { type = "bigint" }
  primary_key = ["id"]
  index "merged_by_n" { columns = ["n"] }
}

pipeline "merged" {
  source = "files"
  topics = ["merged"]
  format = "debezium"
  rule   = <<-SQL
    MERGE INTO merged t USING event e ON t.id = e.id
    WHEN MATCHED AND e._op = 'delete' THEN DELETE
    WHEN MATCHED THEN UPDATE SET n = e.n
    WHEN NOT MATCHED AND e._op <> 'delete' THEN INSERT VALUES (e.id, e.n)
  SQL
}
