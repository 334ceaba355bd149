# The simulation puts the settings for a table in place of each "shape" comment.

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
