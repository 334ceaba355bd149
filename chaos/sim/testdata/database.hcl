# The simulation adds these blocks for each lane that copies a database, with the lane's name for LANE.
# One lane has a transaction topic in place of the pipeline's comment.

table "LANE_stock" {
  column "id" { type = "bigint" }
  column "n" { type = "bigint" }
  primary_key = ["id"]

  index "by_n" { columns = ["n"] }
}

table "LANE_audits" {
  column "id" { type = "bigint" }
  primary_key = ["id"]
}

table "LANE_tallies" {
  column "id" { type = "bigint" }
  column "n" { type = "bigint" }
}

trigger "LANE_tally" {
  table = "LANE_audits"
  after = "insert"
  sql   = "INSERT INTO LANE_tallies SELECT new.id, count(*) FROM LANE_stock; INSERT INTO LANE_stock VALUES (new.id, 0)"
}

table "LANE_counts" {
  column "id" { type = "bigint" }
  column "n" { type = "bigint" }
}

trigger "LANE_count" {
  table = "LANE_items"
  after = "insert"
  sql   = "INSERT INTO LANE_counts SELECT new.id, count(*) FROM LANE_labels"
}

pipeline "LANE" {
  source = "files"
  topics = ["LANE"]
  format = "debezium"
  # transactions

  mirror {
    declared = ["LANE_stock", "LANE_audits"]
    keys     = { LANE_items = ["id"], LANE_labels = ["id"] }

    index "by_c2" {
      table   = "LANE_items"
      columns = ["c2"]
    }
  }
}
