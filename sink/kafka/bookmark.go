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

// bookmarkRecord is a bookmark with everything that decided its changes' partitions. If any
// of that changes, a consumer might read a key's next change before its last or without
// it, so the bookmark is void and a snapshot is due.
type bookmarkRecord struct {
	Topic    topic             `json:"topic"`
	Inserts  []string          `json:"inserts"`
	Updates  []string          `json:"updates"`
	Bookmark outbound.Bookmark `json:"mark"`
}

// describeLayout lists the columns that choose a partition. It includes their kinds,
// because a column that is widened to another kind hashes differently.
func describeLayout(t *outbound.Table, columns []int) (described []string) {
	for _, at := range columns {
		described = append(described, t.Columns[at].Name+" "+t.Columns[at].Type.Kind.String())
	}
	return described
}

// The keys in the bookmark topic.
const (
	bookmarkKey = "receipt"
	openedKey   = "opened"
)

// takeOver fences earlier producers, and finds where they left off.
func (s *sink) takeOver(ctx context.Context, t *outbound.Table, layout outbound.Layout) error {
	err := s.call(ctx, "take it over", func(ctx context.Context) error {
		_, _, err := s.client.ProducerID(ctx)
		return err
	})
	if err != nil {
		return err
	}
	if err := s.begin(); err != nil {
		return err
	}
	// Find an offset to read the bookmark topic up to. The last stable offset can be before
	// the last bookmark, and the end offset can follow a record that no consumer is given.
	// A record of our own is past every bookmark, and is read only once all earlier
	// transactions are decided.
	opened := &kgo.Record{Topic: bookmarkTopic(s.Topic), Key: []byte(openedKey), Value: []byte("{}")}
	s.send(ctx, opened)
	if err := s.end(ctx); err != nil {
		return err
	}
	last, err := s.lastBookmark(ctx, opened.Offset)
	if err != nil {
		return err
	}
	s.committed = bookmarkRecord{Topic: s.topic, Inserts: describeLayout(t, layout.Inserts), Updates: describeLayout(t, layout.Updates)}
	sameLayout := last != nil && slices.Equal(last.Inserts, s.committed.Inserts) && slices.Equal(last.Updates, s.committed.Updates)
	if sameLayout && last.Topic == s.topic {
		s.committed.Bookmark = last.Bookmark
		s.sequence = last.Bookmark.Sequence
		return nil
	}
	// A snapshot is due. Consumers remember the sequence numbers that they have seen, so
	// it must continue above them.
	s.sequence, err = s.sumEndOffsets(ctx)
	if err != nil {
		return err
	}
	if last != nil {
		s.sequence = max(s.sequence, last.Bookmark.Sequence)
	}
	if err := s.begin(); err != nil {
		return err
	}
	return s.commitBookmark(ctx, outbound.Bookmark{Sequence: s.sequence})
}

// lastBookmark returns the last record that was committed before the offset end, or nil.
func (s *sink) lastBookmark(ctx context.Context, end int64) (*bookmarkRecord, error) {
	name := bookmarkTopic(s.Topic)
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
	at := int64(-1) // the last offset read
	for at < end {
		err := s.call(ctx, fmt.Sprintf("read %q to its end, which another producer's open transaction would prevent", name), func(ctx context.Context) error {
			fetches := reader.PollFetches(ctx)
			for r := range fetches.RecordsAll() {
				at = r.Offset
				if at < end && string(r.Key) == bookmarkKey {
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
	found := new(bookmarkRecord)
	if json.Unmarshal(last, found) != nil {
		return nil, fmt.Errorf("topic %q holds a record that ingestd did not write; delete that topic to start from a snapshot", name)
	}
	return found, nil
}

// commitBookmark commits the open transaction with a bookmark.
func (s *sink) commitBookmark(ctx context.Context, bookmark outbound.Bookmark) error {
	s.committed.Bookmark = bookmark
	s.sequence = bookmark.Sequence
	text, err := json.Marshal(s.committed)
	if err != nil {
		return err
	}
	s.send(ctx, &kgo.Record{Topic: bookmarkTopic(s.Topic), Key: []byte(bookmarkKey), Value: text})
	return s.end(ctx)
}
