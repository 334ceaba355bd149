package pipeline

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

const guardedHCL = `
table "t" {
  column "id" { type = "bigint" }
  primary_key = ["id"]
}
pipeline "p" {
  source           = "files"
  topics           = ["in"]
  format           = "debezium"
  table            = "t"
  order_by         = "source"
  marker_retention = "2d"
}`

func guardedEvent(op string, id, lsn int) string {
	return fmt.Sprintf(`{"op":%q,"before":{"id":%d},"after":{"id":%[2]d},"source":{"connector":"postgresql","lsn":%d}}`+"\n", op, id, lsn)
}

func TestADeletesMarkerLastsForItsRetention(t *testing.T) {
	r := newRig(t)
	c, err := r.load(guardedHCL)
	r.must(err)
	runAfter := func(elapsed time.Duration, events ...string) {
		r.elapsed = elapsed
		r.restart()
		r.appendFile("in", "")
		r.must(r.catchUp(c))
		r.must(r.shard.runningFeeds()["p"].expire(t.Context()))
		r.appendFile("in", strings.Join(events, ""))
		r.must(r.shard.Resume("p", false))
		r.must(r.shard.Wait(t.Context()))
	}
	runAfter(0, guardedEvent("d", 1, 20), guardedEvent("c", 2, 20))
	runAfter(47*time.Hour, guardedEvent("u", 1, 10))
	r.expectRows("SELECT id FROM t", []string{"2"})
	// That of a row which is still there never expires.
	runAfter(49*time.Hour, guardedEvent("u", 1, 11), guardedEvent("d", 2, 10))
	r.expectRows("SELECT id FROM t", []string{"1", "2"})
}

func TestResettingTheGuardLetsPositionsStartAgain(t *testing.T) {
	r := newRig(t)
	c, err := r.load(guardedHCL)
	r.must(err)
	r.appendFile("in", guardedEvent("c", 1, 20)+guardedEvent("d", 1, 5))
	r.restart()
	r.must(r.catchUp(c))
	r.expectRows("SELECT id FROM t", []string{"1"})

	r.appendFile("in", guardedEvent("d", 1, 6))
	r.must(r.shard.ResetGuard("p"))
	r.must(r.shard.Wait(t.Context()))
	r.expectRows("SELECT id FROM t", nil)
}
