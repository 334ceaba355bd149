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
