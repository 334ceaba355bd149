package pipeline

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"
)

const expiringHCL = `
table "t" {
  column "id" { type = "bigint" }
  column "kind" { type = "integer" }
  column "at" { type = "timestamptz" }
  primary_key = ["id"]
  index "by_at" { columns = ["at"] }
  ttl {
    column = "at"
    after  = "30d"
  }
}
table "kinds" {
  column "kind" { type = "integer" }
  column "gone" { type = "integer" }
  primary_key = ["kind"]
}
trigger "count" {
  table = "t"
  after = "delete"
  sql   = "INSERT INTO kinds VALUES (old.kind, 1) ON CONFLICT (kind) DO UPDATE SET gone = gone + 1"
}
join_index "j" { sql = "SELECT a.id, b.kind FROM t a LEFT JOIN t b ON a.kind = b.id" }
pipeline "p" {
  source = "files"
  topics = ["in"]
  format = "json"
  table  = "t"
}
`

// TestExpiryInChunks has more rows expire than one chunk or one batch takes.
func TestExpiryInChunks(t *testing.T) {
	const rows = 9192 // more than twice what a purge takes at once
	r, random := newRig(t), rand.New(rand.NewPCG(1, 2))
	var events strings.Builder
	young := 0
	for id := range rows {
		day := 10
		if random.IntN(20) == 0 {
			day, young = 30, young+1
		}
		fmt.Fprintf(&events, `{"id":%d,"kind":%d,"at":"2026-01-%dT00:00:00Z"}`+"\n", id, random.IntN(rows), day)
	}
	r.writeFile("in", events.String())
	c, err := r.load(expiringHCL)
	r.must(err)
	size := func() (total int64) {
		r.must(r.shard.Compact(t.Context()))
		for _, space := range r.shard.Catalog().Table("t").Keyspaces() {
			bytes, err := r.shard.engine.Store().DiskUsage(space)
			r.must(err)
			total += int64(bytes)
		}
		return total
	}
	r.restart()
	r.must(r.catchUp(c))
	r.expectRows("SELECT count(*) FROM t", []string{fmt.Sprint(rows)})
	before := size()

	r.elapsed, r.budget.Batch = 15*24*time.Hour, 8<<20
	r.restart()
	r.must(r.catchUp(c))
	r.expectRows("SELECT count(*) FROM t", []string{fmt.Sprint(young)})
	r.expectRows("SELECT count(*) FROM j", []string{fmt.Sprint(young)})
	r.expectRows("SELECT sum(gone)::bigint FROM kinds", []string{fmt.Sprint(rows - young)})
	(&derivedRig{rig: r}).expectSound()
	if after := size(); after > before/4 {
		t.Errorf("a twentieth of the rows is left, and %d of %d bytes", after, before)
	}
}

func TestARebuildBringsNoExpiredRowBack(t *testing.T) {
	r := newRig(t)
	c, err := r.load(expiringHCL)
	r.must(err)
	r.writeFile("in", `{"id":1,"kind":0,"at":"2020-01-01T00:00:00Z"}`+"\n"+`{"id":2,"kind":0,"at":"2026-01-30T00:00:00Z"}`+"\n")
	r.restart()
	r.must(r.catchUp(c))
	d, err := r.shard.Rebuild(t.Context(), "p", unreported)
	if r.must(err); d.Same != 1 || d.Added != 0 {
		t.Errorf("the rebuild finds %+v", d)
	}
	r.must(r.shard.SwapRebuilt(t.Context(), "p", unreported))
	r.expectRows("SELECT id FROM t", []string{"2"})
	r.must(r.catchUp(c))
	r.expectRows("SELECT gone FROM kinds", []string{"1"})
}

// TestExpiryLooksAtEachRowAgain has a row change between the search and its delete.
func TestExpiryLooksAtEachRowAgain(t *testing.T) {
	r := newRig(t)
	c, err := r.load(expiringHCL + `
trigger "revive" {
  table = "t"
  after = "delete"
  sql   = "UPDATE t SET at = CASE id WHEN 2 THEN now() END WHERE old.id = 1 AND id IN (2, 3)"
}`)
	r.must(err)
	r.writeFile("in", "")
	r.restart()
	r.must(r.shard.Configure(c))
	r.query("INSERT INTO t VALUES (1, 0, '2020-01-01Z'), (2, 0, '2020-01-02Z'), (3, 0, '2020-01-03Z'), (4, 0, '2020-01-04Z')")
	r.must(r.catchUp(c))
	r.expectRows("SELECT id FROM t", []string{"2", "3"})
}
