//go:build interop && linux

package interop

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"
)

// shopIndexes give verify something to check.
const shopIndexes = `index "by_mood" {
      table   = "kinds"
      columns = ["mood", "instant"]
    }
    index "by_revision" {
      table   = "documents"
      columns = ["revision"]
    }`

func TestMirrorEqualsPostgresAcrossKills(t *testing.T) {
	b := kafka(t)
	s := newShop(t)
	topics := s.topics(shopTables)
	hcl := b.source() + s.mirror(shopIndexes, "")
	d := newDaemon(t, "mirror", hcl)
	d.start(t)
	c := capture(t, s.database, nil)

	tr := s.open(t)
	rounds := byForm(2, 6)
	for round := range rounds {
		for range 2 {
			tr.advance(t, 5+int(*seed+uint64(round))%10)
			d.crash(t)
		}
		if round == rounds/2 {
			s.alter(t, tr)
		}
		c.crashAhead(t, topics)
		d.crash(t)
		c.flush(t)
	}
	tr.advance(t, 20)
	tr.stop()
	c.flush(t)

	mustOccur(t, b.records(t, topics...), resend, snapshotRead, placeholder, keyChange, keyChangeWithPlaceholder, truncate, addedColumn)
	d.reach(t, b.ends(t, topics...))
	s.mustBeIn(t, d)
	d.stop(t)

	// A reader of the whole backlog meets the partitions much further out of step than a live one.
	late := newDaemon(t, "backlog", hcl)
	late.catchUp(t)
	s.mustBeIn(t, late)
}

// envelope is what the tests need to know of a Debezium event.
type envelope struct {
	Op     string
	After  map[string]json.RawMessage
	Source struct {
		Schema, Table string
		LSN           int64
	}
}

func envelopeOf(t *testing.T, r *kgo.Record) envelope {
	t.Helper()
	var message struct{ Payload envelope }
	check(t, json.Unmarshal(r.Value, &message))
	return message.Payload
}

// feature is something hard that a stream must have held for a test to prove anything.
type feature string

const (
	resend                   feature = "resends"
	snapshotRead             feature = "snapshot reads"
	placeholder              feature = "placeholders"
	keyChange                feature = "key changes"
	keyChangeWithPlaceholder feature = "key changes with placeholders"
	truncate                 feature = "truncates"
	addedColumn              feature = "rows with the added column"
)

func mustOccur(t *testing.T, records []*kgo.Record, features ...feature) {
	t.Helper()
	counts, sent := map[feature]int{}, map[string]bool{}
	for _, r := range records {
		if r.Value == nil {
			continue
		}
		e := envelopeOf(t, r)
		identity := fmt.Sprint(e.Source, e.Op, string(r.Key))
		unavailable := bytes.Contains(e.After["body"], []byte("__debezium_unavailable_value"))
		moved := slices.ContainsFunc(r.Headers, func(h kgo.RecordHeader) bool { return h.Key == "__debezium.oldkey" })
		for f, present := range map[feature]bool{
			resend:                   sent[identity],
			snapshotRead:             e.Op == "r",
			placeholder:              unavailable && e.Op == "u",
			keyChange:                moved,
			keyChangeWithPlaceholder: moved && unavailable,
			truncate:                 e.Op == "t",
			addedColumn:              e.After["added"] != nil,
		} {
			if present {
				counts[f]++
			}
		}
		sent[identity] = true
	}
	t.Logf("%d records: %v", len(records), counts)
	for _, f := range features {
		if counts[f] == 0 {
			t.Errorf("the stream has no %s", f)
		}
	}
}
