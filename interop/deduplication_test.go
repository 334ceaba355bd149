//go:build interop && linux

package interop

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
)

func TestContendedPostgresChangesCountOnce(t *testing.T) {
	mustCountOnce(t, newContended(t), fallingLSN, sharedPosition)
}

func TestCompressedMySQLChangesCountOnce(t *testing.T) {
	// GTIDs change both how the connector resumes and what time it gives an event.
	for _, mode := range []string{"OFF", "ON"}[:byForm(1, 2)] {
		t.Run("gtid_mode="+mode, func(t *testing.T) {
			mustCountOnce(t, newCompressed(t, mode), repeatedPosition, identicalChange)
		})
	}
}

// workload is a database that can write to changedTables, and keeps its own record of each change.
type workload interface {
	upstream
	topics(tables []string) []string
	open(t *testing.T) []*traffic
	// write, changes and rows are for when the traffic is paused or has stopped.
	write(t *testing.T, statement string)
	changes(t *testing.T) []change
	rows(t *testing.T, table string) []row
}

// mustCountOnce restarts Debezium and ingestd under the workload, and compares the outcome with the database's record.
func mustCountOnce(t *testing.T, db workload, features ...feature) {
	t.Logf("seed %d", *seed)
	features = append(features, resend, innerResend, movedResend, keyChange, identicalRow)
	b := kafka(t)
	topics := db.topics(changedTables)
	for i, table := range changedTables {
		if table == pings {
			b.createTopic(t, topics[i], 1)
		} else {
			b.createTopic(t, topics[i], partitions)
		}
	}
	hcl := b.source() + countingConfig(db)
	live := newDaemon(t, "counting", hcl)
	live.start(t)
	// Connect stores offsets between batches, so small ones put more of them inside transactions.
	c := capture(t, db, map[string]string{"max.batch.size": "50"})

	writers := db.open(t)
	// A kill that follows a record of this topic has all kinds of events resent, and not only the common ones.
	rarest := db.topics([]string{visits})
	disturb := func() {
		// Connect catches up meanwhile. Without the pause, a slow machine would fall ever further behind.
		whilePaused(writers, func() { changeKey(t, db) })
		c.crashAhead(t, rarest)
		live.crash(t)
		// Connect now has a backlog, so it is likely to stop inside a large transaction.
		for range 2 {
			c.awaitRecords(t, topics)
			c.restartTask(t)
			live.crash(t)
		}
		c.crashAhead(t, rarest)
	}
	for range byForm(1, 4) {
		disturb()
	}
	c.awaitRecords(t, topics)
	c.restart(t)
	// Where a restart falls is chance, so they go on until the stream has all that the test is about.
	eventually(t, "a hard enough stream", func() error {
		c.awaitRecords(t, topics)
		err := readStream(t, topics).lacks(features)
		if err != nil {
			t.Logf("one more round: %v", err)
			disturb()
		}
		return err
	})
	for _, w := range writers {
		w.stop()
	}
	c.flush(t)

	changes := db.changes(t)
	events := readStream(t, topics)
	t.Logf("%d changes, %d events: %v", len(changes), len(events), events.features())
	mustHaveBeenSent(t, changes, events)
	live.reach(t, b.ends(t, topics...))
	live.stop(t)
	// A reader of the whole backlog meets the partitions much further out of step than a live one.
	late := newDaemon(t, "backlog", hcl)
	late.catchUp(t)

	doubts := events.undecidable()
	t.Logf("undecidable events, by row: %v", doubts)
	for _, d := range []*daemon{live, late} {
		for _, table := range changedTables {
			t.Run(strings.TrimRight(d.name, "0123456789")+"/"+table, func(t *testing.T) {
				mustAgree(t, d, db, table, changes, doubts)
			})
		}
		d.run(t, "verify")
	}
}

// changeKey moves a hot row to a new key, and returns once both halves of the change are in Kafka.
// They share an offset, so Debezium would never send the insert if it were stopped after the delete.
func changeKey(t *testing.T, db workload) {
	t.Helper()
	since := kgo.NewOffset().AfterMilli(time.Now().UnixMilli())
	// The traffic leaves negative ids alone, and this one has never been used.
	id := -names.Add(1)
	db.write(t, insertIfMissing(0, "a"))
	db.write(t, fmt.Sprintf("UPDATE items SET id = %d WHERE id = 0", id))
	client := kafka(t).client(t, kgo.ConsumeTopics(db.topics([]string{items})...), kgo.ConsumeResetOffset(since))
	defer client.Close()
	ctx := patiently(t)
	for {
		fetches := client.PollFetches(ctx)
		check(t, fetches.Err())
		for _, r := range fetches.Records() {
			var key struct{ Payload row }
			check(t, json.Unmarshal(r.Key, &key))
			if key.Payload.ID == id {
				return
			}
		}
	}
}
