//go:build interop && linux

package interop

import (
	"encoding/json"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"
)

// pacer returns a function that waits until PostgreSQL's connectors have read all that is committed.
//
// Debezium takes a column's default, whether it is nullable, and at times its type from the catalog as it is when it reads
// the event. If a later migration has changed those, it sends a wrong schema or fails. So migrations must not overtake it.
// A flush would do, but takes seconds. MySQL's connector has the DDL in the binlog, and may be as far behind as it likes.
func (o *origin) pacer(t *testing.T, prefixes ...string) func() {
	t.Helper()
	if o.isMySQL() {
		return func() {}
	}
	var topics []string
	for _, prefix := range prefixes {
		topics = append(topics, prefix+".harness.marks")
	}
	client := kafka(t).client(t, kgo.ConsumeTopics(topics...))
	return func() {
		t.Helper()
		var mark int64
		o.read(t, "INSERT INTO harness.marks DEFAULT VALUES RETURNING id", func(cells [][]byte) { mark = parseCount(t, string(cells[0])) })
		ctx := patiently(t)
		for passed := map[string]bool{}; len(passed) < len(topics); {
			fetches := client.PollFetches(ctx)
			if err := fetches.Err(); err != nil {
				t.Fatalf("only %v of %v have mark %d: %v\n%s", passed, topics, mark, err, connect(t).process.Tail())
			}
			for _, r := range fetches.Records() {
				var key struct{ Payload struct{ ID int64 } }
				check(t, json.Unmarshal(r.Key, &key))
				if key.Payload.ID == mark {
					passed[r.Topic] = true
				}
			}
		}
	}
}
