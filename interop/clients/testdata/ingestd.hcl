data_dir = "data"

api {
  postgres = "127.0.0.1:0"
  user "ann" {
    password = "sécret ,="
    writes   = true
  }
}

table "orders" {
  column "id" { type = "bigint" }
  column "status" {
    type     = "varchar(10)"
    nullable = false
    default  = "'new'"
  }
  column "total" { type = "decimal(12,2)" }
  column "large" {
    type      = "boolean"
    generated = "total > 100"
  }
  primary_key = ["id"]
  index "by_status" { columns = ["status", "total"] }
  check "positive" { sql = "total >= 0" }
}

table "kinds" {
  column "flag" { type = "boolean" }
  column "small" { type = "smallint" }
  column "whole" { type = "integer" }
  column "big" { type = "bigint" }
  column "single" { type = "real" }
  column "wide" { type = "double" }
  column "exact" { type = "decimal" }
  column "words" { type = "text" }
  column "raw" { type = "bytea" }
  column "token" { type = "uuid" }
  column "day" { type = "date" }
  column "clock" { type = "time" }
  column "wall" { type = "timestamp" }
  column "instant" { type = "timestamptz" }
  column "doc" { type = "json" }
}

table "it's \"odd\"; --" {
  column "a 'b' \\ c . é" { type = "text" }
}

trigger "guard" {
  table = "orders"
  after = "delete"
  sql   = "ABORT 'kept' WHERE old.status = 'kept'"
}

table "products" {
  column "id" { type = "bigint" }
  column "name" {
    type     = "varchar(40)"
    nullable = false
  }
  column "price" {
    type    = "decimal(12,2)"
    default = "0"
  }
  column "tags" { type = "text[]" }
  column "details" { type = "jsonb" }
  column "added" { type = "timestamptz" }
  primary_key = ["id"]
  index "by_name" {
    columns = ["name"]
    unique  = true
  }
  check "priced" { sql = "price >= 0" }
}

source "file" "files" {}

pipeline "warehouse" {
  source = "files"
  topics = ["stock.jsonl"]
  format = "debezium"
  mirror { keys = { stock = ["id"] } }
}
