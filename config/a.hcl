source "kafka" "s" { brokers = ["localhost:9092"] }
snapshots { dir = "snapshots" }
cluster {
  name   = "shop"
  source = "s"
  shards = 2
  listen = "127.0.0.1:8640"
  secret = "0123456789abcdef"
}
data_dir = "data"
table "t" {
  column "id" { type = "bigint" }
  primary_key = ["id"]
}
pipeline "p" {
  source = "s"
  topics = ["t"]
  table  = "t"
  format = "debezium"
max_silence = "1m"
}
