package chaos

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
)

const visitsHCL = `source "file" "files" {}
table "visits" {
  column "page" { type = "bigint" }
}
pipeline "visits" {
  source = "files"
  topics = ["visits.jsonl"]
  format = "debezium"
  table  = "visits"
}
`

type visit struct{ Page int }

func visitEvent(op string, page, position, millis int) string {
	return fmt.Sprintf(`{"op":%q,"after":{"page":%d},"source":{"table":"visits","file":"log.1","pos":%d,"row":0,"ts_ms":%d}}`+"\n", op, page, position, millis)
}

// linesOf returns the remedies, which may be empty, of the log's lines with an event code.
func linesOf(log []byte, event string) (remedies []string) {
	for text := range bytes.Lines(log) {
		var line struct{ Event, Remedy string }
		if json.Unmarshal(text, &line) == nil && line.Event == event {
			remedies = append(remedies, line.Remedy)
		}
	}
	return remedies
}

func TestTheRemedyForASecondSnapshotLeavesEachRowOnce(t *testing.T) {
	t.Parallel()
	n := newNode(t, visitsHCL)
	snapshot := func(position int) string {
		return visitEvent("r", 1, position, position) + visitEvent("r", 1, position, position) + visitEvent("r", 2, position, position)
	}
	n.appendTo("visits.jsonl", visitEvent("r", 1, 10, 10)+snapshot(20))
	_, log := n.exec(1, "run", "--until-caught-up")
	n.paste(remedyOf(t, log))
	n.appendTo("visits.jsonl", snapshot(30))
	n.exec(0, "recover", "visits", "--finish", "--yes")
	n.appendTo("visits.jsonl", visitEvent("c", 3, 40, 40))
	n.catchUp(0)
	wantExactly(n, "SELECT * FROM visits ORDER BY page", []visit{{1}, {1}, {2}, {3}})
}

func TestTheLogTellsOfALongResendAndOfAFailover(t *testing.T) {
	t.Parallel()
	n := newNode(t, visitsHCL)
	const events = 1000
	var all strings.Builder
	for i := range events {
		all.WriteString(visitEvent("c", 1, 100+i, 1))
	}
	n.appendTo("visits.jsonl", all.String()+all.String()+visitEvent("c", 2, 4, 2)+visitEvent("c", 2, 5, 3))
	_, log := n.exec(0, "run", "--until-caught-up")
	skipping := linesOf(log, "skipping")
	if len(skipping) != 1 || len(linesOf(log, "skipping_ended")) != 1 || len(linesOf(log, "source_failover")) != 1 {
		t.Fatalf("want one line each for the resend, its end and the failover:\n%s", log)
	}
	type count struct{ Page, Count int }
	const counts = "SELECT page, count(*) FROM visits GROUP BY page ORDER BY page"
	wantExactly(n, counts, []count{{1, events}, {2, 2}})

	n.paste(skipping[0])
	n.appendTo("visits.jsonl", all.String())
	n.catchUp(0)
	wantExactly(n, counts, []count{{1, 2 * events}, {2, 2}})
}
