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

// bookmarkRecord is a bookmark with all that decided where its changes went. Should any of that change,
// a key's next change might be read before its last or without it, so a snapshot is due.
type bookmarkRecord struct {
	Topic    topic             `json:"topic"`
	Inserts  []string          `json:"inserts"`
	Updates  []string          `json:"updates"`
	Bookmark outbound.Bookmark `json:"mark"`
}

// describeLayout describes a layout. A column that is widened to another kind of type hashes otherwise.
func describeLayout(t *outbound.Table, columns []int) (described []string) {
	for _, at := range columns {
		described = append(described, t.Columns[at].Name+" "+t.Columns[at].Type.Kind.String())
	}
	return described
}

// The keys of the bookmarks' topic.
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
	if err == nil {
		err = s.begin()
	}
	if err != nil {
		return err
	}
	// The stable offset can stand before the last bookmark, and the end offset behind a record that no reader
	// is given. A record of our own is past every bookmark, and is read only once all before it is decided.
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
	if last != nil && last.Topic == s.topic && slices.Equal(last.Inserts, s.committed.Inserts) && slices.Equal(last.Updates, s.committed.Updates) {
		s.committed.Bookmark, s.sequence = last.Bookmark, last.Bookmark.Sequence
		return nil
	}
	// Readers remember the numbers that they have seen, so those go on.
	if s.sequence, err = s.sumEndOffsets(ctx); err != nil {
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

// lastBookmark returns the last that was committed before an offset, or nil.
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
	for at := int64(-1); at < end; {
		err := s.call(ctx, fmt.Sprintf("read %q to its end, which another producer's open transaction would prevent", name), func(ctx context.Context) error {
			fetches := reader.PollFetches(ctx)
			for r := range fetches.RecordsAll() {
				if at = r.Offset; at < end && string(r.Key) == bookmarkKey {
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
	s.committed.Bookmark, s.sequence = bookmark, bookmark.Sequence
	text, err := json.Marshal(s.committed)
	if err != nil {
		return err
	}
	s.send(ctx, &kgo.Record{Topic: bookmarkTopic(s.Topic), Key: []byte(bookmarkKey), Value: text})
	return s.end(ctx)
}
