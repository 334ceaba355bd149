# The simulation puts the settings for a table in place of each "shape" comment.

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
