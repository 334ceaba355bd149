//go:build interop && linux

package interop

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"
)

// event is a change as Debezium sent it, perhaps not for the first time.
type event struct {
	partition
	// run names one start of the connector's task. Within a run, nothing is sent twice.
	run       string
	keyChange bool
	identity
}

// identity is all that tells one change from another. The source's time is no part of it: without
// GTIDs, MySQL's connector gives a wrong one to the transaction that it resumes in.
type identity struct {
	position
	table, op     string
	before, after row
	// index counts the rows of one binlog event. A compressed transaction holds many of those.
	index int
}

// position is a place in the source's log.
type position struct {
	// transaction is PostgreSQL's txId, or the pos of MySQL's compressed transaction.
	transaction int64
	// lsn is zero in MySQL.
	lsn int64
}

// changedRow names the row that the event is about.
func (e event) changedRow() rowID {
	if e.op == "d" {
		return rowID{e.table, e.before.ID}
	}
	return rowID{e.table, e.after.ID}
}

// stream has the events of some topics, each partition's in their order.
type stream []event

func readStream(t *testing.T, topics []string) stream {
	t.Helper()
	var s stream
	for _, r := range kafka(t).records(t, topics...) {
		if r.Value == nil {
			continue
		}
		var message struct {
			Payload struct {
				Op            string
				Before, After row
				Source        struct {
					Table          string
					TxID, LSN, Pos int64
					Row            int
				}
			}
		}
		check(t, json.Unmarshal(r.Value, &message))
		p := message.Payload
		s = append(s, event{
			partition: partition{r.Topic, r.Partition},
			run:       header(r, "__debezium.context.runId"),
			keyChange: header(r, "__debezium.oldkey") != "",
			identity: identity{
				position: position{transaction: max(p.Source.TxID, p.Source.Pos), lsn: p.Source.LSN},
				table:    p.Source.Table,
				op:       p.Op,
				before:   p.Before,
				after:    p.After,
				index:    p.Source.Row,
			},
		})
	}
	return s
}

func header(r *kgo.Record, key string) string {
	for _, h := range r.Headers {
		if h.Key == key {
			return string(h.Value)
		}
	}
	return ""
}

const (
	innerResend      feature = "resends that start inside a transaction"
	movedResend      feature = "resends to another partition"
	fallingLSN       feature = "falls of a key's LSN"
	sharedPosition   feature = "keys at the position of the key before"
	repeatedPosition feature = "changes at the position of their key's last"
	identicalChange  feature = "identical changes of one key"
	identicalRow     feature = "identical keyless rows at one position"
)

// features counts what is hard about the stream's changes.
func (s stream) features() map[feature]int {
	type transactionPart struct {
		partition
		transaction int64
	}
	var (
		counts          = map[feature]int{}
		firstCopy       = map[identity]event{}
		opening         = map[transactionPart]identity{}
		lastOfPartition = map[partition]event{}
		lastOfRow       = map[rowID]event{}
	)
	for _, e := range s {
		if e.op == "r" {
			continue
		}
		first, repeated := firstCopy[e.identity]
		if !repeated {
			firstCopy[e.identity] = e
		}
		part := transactionPart{e.partition, e.transaction}
		if _, opened := opening[part]; !opened {
			opening[part] = e.identity
		}
		keyed := e.table == items
		resent := repeated && first.run != e.run
		previous := lastOfPartition[e.partition]
		ofRow := lastOfRow[e.changedRow()]
		for f, present := range map[feature]bool{
			resend:           resent,
			innerResend:      resent && keyed && previous.run != e.run && opening[part] != e.identity,
			movedResend:      resent && first.partition != e.partition,
			keyChange:        e.keyChange,
			fallingLSN:       keyed && ofRow.run == e.run && e.lsn < ofRow.lsn,
			sharedPosition:   keyed && previous.run == e.run && previous.position == e.position && previous.changedRow() != e.changedRow(),
			repeatedPosition: keyed && ofRow.run == e.run && ofRow.position == e.position,
			identicalChange:  keyed && repeated && !resent,
			identicalRow:     !keyed && ofRow.run == e.run && ofRow.position == e.position,
		} {
			if present {
				counts[f]++
			}
		}
		lastOfPartition[e.partition] = e
		lastOfRow[e.changedRow()] = e
	}
	return counts
}

// lacks returns an error that names those of the features that the stream does not have.
func (s stream) lacks(features []feature) error {
	counts := s.features()
	missing := slices.DeleteFunc(slices.Clone(features), func(f feature) bool { return counts[f] > 0 })
	if len(missing) > 0 {
		return fmt.Errorf("the stream has no %q", missing)
	}
	return nil
}

// undecidable counts, by row, the events of which no consumer can tell whether they are resent.
//
// Debezium can resume between two events of one position. If identical events share that position,
// "x, restart, x" may be one change or two. For a keyed table that matters only where the partition
// had stopped at that position. A keyless table's events have no partition of their own, so there it always does.
func (s stream) undecidable() map[rowID]int {
	type place struct {
		topic string
		position
	}
	started, stopped := map[place]bool{}, map[place]bool{}
	last := map[partition]event{}
	for _, e := range s {
		previous, known := last[e.partition]
		if known && previous.run != e.run {
			stopped[place{e.Topic, previous.position}] = true
		}
		if previous.run != e.run {
			started[place{e.Topic, e.position}] = true
		}
		last[e.partition] = e
	}
	doubts := map[rowID]int{}
	for _, e := range s {
		at := place{e.Topic, e.position}
		if e.op == "r" || !started[at] {
			continue
		}
		// PostgreSQL gives each change of one key an LSN of its own.
		mayRepeat := e.lsn == 0 && e.changedRow().id < bulkStart
		if e.table != items || (mayRepeat && stopped[at]) {
			doubts[e.changedRow()]++
		}
	}
	return doubts
}
