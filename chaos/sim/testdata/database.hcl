# The simulation adds these blocks for each stream that copies a database, with the stream's name for STREAM.
# One stream has a transaction topic in place of the pipeline's first comment, and both have settings in place of the second.

table "STREAM_stock" {
  column "id" { type = "bigint" }
  column "n" { type = "bigint" }
  primary_key = ["id"]

  index "by_n" { columns = ["n"] }
}

table "STREAM_audits" {
  column "id" { type = "bigint" }
  primary_key = ["id"]
}

table "STREAM_tallies" {
  column "id" { type = "bigint" }
  column "n" { type = "bigint" }
}

trigger "STREAM_tally" {
  table = "STREAM_audits"
  after = "insert"
  sql   = "INSERT INTO STREAM_tallies SELECT new.id, count(*) FROM STREAM_stock; INSERT INTO STREAM_stock VALUES (new.id, 0)"
}

table "STREAM_counts" {
  column "id" { type = "bigint" }
  column "n" { type = "bigint" }
}

trigger "STREAM_count" {
  table = "STREAM_items"
  after = "insert"
  sql   = "INSERT INTO STREAM_counts SELECT new.id, count(*) FROM STREAM_labels"
}

pipeline "STREAM" {
  source = "files"
  topics = ["STREAM"]
  format = "debezium"
  # transactions

  mirror {
    declared = ["STREAM_stock", "STREAM_audits"]
    keys     = { STREAM_items = ["id"], STREAM_labels = ["id"], STREAM_visits = [] }
    # shape STREAM_visits

    index "by_c2" {
      table   = "STREAM_items"
      columns = ["c2"]
    }
  }
}
