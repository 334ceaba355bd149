package pipeline

import (
	"fmt"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/maintain"
)

// TestScrubbingChangesNoRow rewrites a table with a range filter a row at a time, and replays that from the log.
func TestScrubbingChangesNoRow(t *testing.T) {
	const hcl = `
table "t" {
  column "id" { type = "bigint" }
  column "secret" { type = "text" }
  column "n" { type = "bigint" }
  primary_key  = ["id"]
  range_filter = "n"
  index "by_n" { columns = ["n"] }
}
trigger "never" {
  table = "t"
  after = "update"
  sql   = "DELETE FROM t"
}`
	r := newDerivedRig(t)
	r.budget.Batch = 1
	r.start()
	r.configure(hcl)
	r.query("INSERT INTO t VALUES (1, 'a', 30), (2, 'b', NULL), (3, 'c', 10)")
	r.configure(strings.Replace(hcl, `column "secret" { type = "text" }`, `drop_columns = ["secret"]`, 1))
	table := r.shard.Catalog().Table("t")
	r.must(maintain.Scrub(t.Context(), r.shard.engine))
	r.cutPower(0)

	r.must(r.shard.engine.Read(func(v *commit.View) error {
		return v.Scan(table.Keyspace().Range(), func(key, row []byte) error {
			if version := value.Row(row).Version(); version != table.Version {
				return fmt.Errorf("row %x is still of version %d", key, version)
			}
			return nil
		})
	}))
	r.expectRows("SELECT * FROM t", []string{"1 30", "2 null", "3 10"})
	r.query("DELETE FROM t WHERE id = 1")
	r.must(r.shard.Compact(t.Context()))
	r.expectRows("SELECT * FROM t", []string{"2 null", "3 10"})
	r.expectSound()
}
