# The pipelines that copy the model's relations. The simulation puts the settings for a table in place of each "shape" comment.

table "scattered" {
  column "id" { type = "bigint" }
  column "n" { type = "bigint" }
  column "total" {
    type      = "bigint"
    generated = "id + n"
  }
}

# A file is a topic with one partition, and only a pipeline with no mirror takes two topics for partitions of one table.
pipeline "scattered" {
  source = "files"
  topics = ["scattered", "scattered.1"]
  format = "debezium"
  table  = "scattered"
}

pipeline "migrations" {
  source = "files"
  topics = ["migrations"]
  format = "debezium"

  mirror {
    keys = { ledger = ["id"], journal = [] }
    # shape ledger
    # shape journal
  }
}

pipeline "compared" {
  source = "files"
  topics = ["compared"]
  format = "debezium"

  mirror {
    keys = { assets = ["id"], scans = [] }
    # shape assets
    # shape scans
  }

  # The model stands in for the database, so nothing connects to the URL.
  upstream { url = "postgres://simulated.invalid/compared" }
}
