package kafka

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/ingestd/ingestd/internal/broker"
	"github.com/ingestd/ingestd/sink/outbound"
)

// receipt is a mark with all that decided where its changes went. Should any of that change,
// a key's next change might be read before its last or without it, so a snapshot is due.
type receipt struct {
	Topic   topic             `json:"topic"`
	Inserts []string          `json:"inserts"`
	Updates []string          `json:"updates"`
	Mark    outbound.Bookmark `json:"mark"`
}

// hashed describes a layout. A column that is widened to another kind of type hashes otherwise.
func hashed(t *outbound.Table, columns []int) (described []string) {
	for _, at := range columns {
		described = append(described, t.Columns[at].Name+" "+t.Columns[at].Type.Kind.String())
	}
	return described
}

// The keys of the receipts' topic.
const (
	receiptKey = "receipt"
	openedKey  = "opened"
)

// recover fences earlier producers, and finds where they left off.
func (s *sink) recover(ctx context.Context, t *outbound.Table, layout outbound.Layout) error {
	err := s.call(ctx, "take it over", func(ctx context.Context) error {
		_, _, err := s.client.ProducerID(ctx)
		return err
	})
	if err == nil {
		err = s.begin()
	}
	if err != nil {
		return err
	}
	// The stable offset can stand before the last receipt, and the end offset behind a record that no reader
	// is given. A record of our own is past every receipt, and is read only once all before it is decided.
	opened := &kgo.Record{Topic: receiptTopic(s.Topic), Key: []byte(openedKey), Value: []byte("{}")}
	s.send(ctx, opened)
	if err := s.end(ctx); err != nil {
		return err
	}
	last, err := s.lastReceipt(ctx, opened.Offset)
	if err != nil {
		return err
	}
	s.receipt = receipt{Topic: s.topic, Inserts: hashed(t, layout.Inserts), Updates: hashed(t, layout.Updates)}
	if last != nil && last.Topic == s.topic && slices.Equal(last.Inserts, s.receipt.Inserts) && slices.Equal(last.Updates, s.receipt.Updates) {
		s.receipt.Mark, s.sequence = last.Mark, last.Mark.Sequence
		return nil
	}
	// Readers remember the numbers that they have seen, so those go on.
	if s.sequence, err = s.written(ctx); err != nil {
		return err
	}
	if last != nil {
		s.sequence = max(s.sequence, last.Mark.Sequence)
	}
	if err := s.begin(); err != nil {
		return err
	}
	return s.settle(ctx, outbound.Bookmark{Sequence: s.sequence})
}

// lastReceipt returns the last that was committed before an offset, or nil.
func (s *sink) lastReceipt(ctx context.Context, end int64) (*receipt, error) {
	name := receiptTopic(s.Topic)
	reader, err := broker.Kafka(s.Cluster, s.log,
		kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{name: {0: kgo.NewOffset().AtStart()}}),
		kgo.FetchIsolationLevel(kgo.ReadCommitted()),
		kgo.FetchMaxWait(100*time.Millisecond),
	)
	if err != nil {
		return nil, err
	}
	defer reader.Close()
	var last []byte
	for at := int64(-1); at < end; {
		err := s.call(ctx, fmt.Sprintf("read %q to its end, which another producer's open transaction would prevent", name), func(ctx context.Context) error {
			fetches := reader.PollFetches(ctx)
			for r := range fetches.RecordsAll() {
				if at = r.Offset; at < end && string(r.Key) == receiptKey {
					last = r.Value
				}
			}
			return fetches.Err()
		})
		if err != nil {
			return nil, err
		}
	}
	if last == nil {
		return nil, nil
	}
	found := new(receipt)
	if json.Unmarshal(last, found) != nil {
		return nil, fmt.Errorf("topic %q holds a record that ingestd did not write; delete that topic to start from a snapshot", name)
	}
	return found, nil
}

// settle commits the open transaction with a mark.
func (s *sink) settle(ctx context.Context, mark outbound.Bookmark) error {
	s.receipt.Mark, s.sequence = mark, mark.Sequence
	text, err := json.Marshal(s.receipt)
	if err != nil {
		return err
	}
	s.send(ctx, &kgo.Record{Topic: receiptTopic(s.Topic), Key: []byte(receiptKey), Value: text})
	return s.end(ctx)
}
