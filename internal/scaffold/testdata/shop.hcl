# A faithful copy needs these settings on the Debezium connector, best from before its first snapshot:
#   value.converter.schemas.enable=true              or events have no types
#   value.converter.replace.null.with.default=false  or a NULL arrives as its column's default
#   skipped.operations=none                          or truncates are not sent
#   heartbeat.interval.ms=5000                       or a quiet database looks like a stopped connector

data_dir = "data"

source "kafka" "main" {
  brokers = ["localhost:9092"]
}

# Column "doubled" is left out, as the source computes it and does not send it.
table "orders" {
  column "id" { type = "bigint" }
  column "customer_id" { type = "integer" }
  column "status" { type = "text" }
  column "total" {
    type     = "decimal(12,2)"
    encoding = "base64"
  }
  column "rate" { type = "decimal" }
  column "code" { type = "varchar(8)" }
  column "email" { type = "text" }
  column "due" {
    type     = "date"
    encoding = "days"
  }
  column "opens" {
    type     = "time"
    encoding = "millis"
  }
  column "created_at" {
    type     = "timestamp"
    encoding = "micros"
  }
  column "paid_at" {
    type     = "timestamp"
    encoding = "millis"
  }
  column "seen_at" { type = "timestamptz" }
  column "weight" { type = "double" }
  column "token" { type = "uuid" }
  column "photo" { type = "bytea" }
  column "extra" { type = "jsonb" }
  column "tags" { type = "text[]" }
  column "labels" { type = "json" }
  column "wait" { type = "bigint" } # CHECK: it is "interval" at the source, and what is sent for that depends on the connector's settings
  column "flag" { type = "boolean" }
  column "mask" { type = "bytea" }
  column "span" { type = "text" }
  column "both_sides" { type = "text" } # CHECK: it is "pair" at the source, and what is sent for that depends on the connector's settings
  column "check" { type = "boolean" }
  column "größe \"\u0024{x}\"" { type = "varchar(2)" }
  primary_key = ["id"]
  # Unique at the source, but a copy can see a value twice for a moment.
  index "orders_code_key" { columns = ["code"] }
  index "by_customer" { columns = ["customer_id", "created_at"] }
  # Index "by_email" is left out, as it is not a plain one on columns that are here.
  # Index "by_extra" is left out, as it is not a plain one on columns that are here.
}

pipeline "orders" {
  source = "main"
  topics = ["shop.public.orders"]
  format = "debezium"
  table  = "orders"
}

table "Back_Office_orders" {
  column "Region" { type = "text" }
  column "n" { type = "integer" }
  primary_key = ["Region", "n"]
}

pipeline "Back_Office_orders" {
  source = "main"
  topics = ["shop.Back Office.orders"]
  format = "debezium"
  table  = "Back_Office_orders"
}

table "notes" {
  column "id" { type = "smallint" }
  column "body" { type = "text" }
  primary_key = ["id"]
}

pipeline "notes" {
  source = "main"
  topics = ["shop.public.notes"]
  format = "debezium"
  table  = "notes"
}

# CHECK: it has no primary key at the source, so every event adds a row.
table "old_notes" {
  column "id" { type = "smallint" }
  column "body" { type = "text" }
  column "archived" { type = "real" }
}

pipeline "old_notes" {
  source = "main"
  topics = ["shop.public.old_notes"]
  format = "debezium"
  table  = "old_notes"
}

table "readings" {
  column "at" {
    type     = "date"
    encoding = "days"
  }
  column "value" { type = "real" }
  primary_key = ["at"]
  index "readings_value_idx" { columns = ["value"] }
}

pipeline "readings" {
  source = "main"
  topics = ["shop.public.readings"]
  format = "debezium"
  table  = "readings"
}
