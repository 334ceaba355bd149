// Package kafka delivers a table's changes to a topic, as Debezium's envelopes.
//
// Delivery is exactly once because each Kafka transaction holds both its changes and
// the bookmark after them, which goes to a compacted topic of the sink's own. The
// transactional ID is derived from the topic's name, so opening the sink fences every
// earlier producer, and only then reads the bookmark.
package kafka

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/broker"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/suggest"
	"github.com/ingestd/ingestd/sink/outbound"
)

const (
	// callTimeout bounds each wait for the cluster.
	callTimeout = 30 * time.Second
	// closeTimeout bounds the abort at Close. It can be short, as the next Open aborts too.
	closeTimeout = 2 * time.Second
	// flushBytes is how much is sent before the cluster's answers are waited for.
	flushBytes = 4 << 20
)

type sink struct {
	*config.KafkaSink
	name    string
	log     hclog.Logger
	timeout time.Duration
	client  *kgo.Client

	topic        topic
	messageBytes atomic.Int32
	encoder      *encoder
	// committed is the last bookmark record, and sequence the highest sequence number sent.
	committed bookmarkRecord
	sequence  int64

	// began is zero outside a transaction.
	began      time.Time
	unflushed  int                   // bytes produced since the last flush
	produceErr atomic.Pointer[error] // the first failure of an asynchronous produce
}

// New returns a sink that has yet to connect.
func New(c *config.Sink, log hclog.Logger) outbound.Sink {
	return &sink{KafkaSink: c.Kafka, name: c.Name, log: log, timeout: callTimeout}
}

func (s *sink) Open(ctx context.Context, t *outbound.Table) (terms outbound.Terms, err error) {
	terms.DeleteInsert = s.Updates == config.DeleteInsert
	terms.Layout.Inserts, err = positions(t, s.InsertLayout)
	if err != nil {
		return terms, err
	}
	terms.Layout.Updates, err = positions(t, s.UpdateLayout)
	if err != nil {
		return terms, err
	}
	s.encoder = newEncoder(s.name, t, s.KafkaSink)
	s.messageBytes.Store(defaultMessageBytes)
	s.client, err = broker.Kafka(s.Cluster, s.log,
		kgo.TransactionalID("ingestd."+s.Topic),
		kgo.TransactionTimeout(s.TransactionTimeout),
		kgo.RecordPartitioner(kgo.ManualPartitioner()),
		kgo.ProducerBatchMaxBytesFn(func(string) int32 { return s.messageBytes.Load() }),
		kgo.MaxBufferedRecords(math.MaxInt32), // flushBytes is the bound, as a full buffer would block with no time limit
		kgo.MetadataMinAge(250*time.Millisecond),
	)
	if err != nil {
		return terms, err
	}
	if err := s.prepareTopics(ctx); err != nil {
		return terms, err
	}
	if err := s.takeOver(ctx, t, terms.Layout); err != nil {
		return terms, err
	}
	terms.Bookmark = new(s.committed.Bookmark)
	return terms, nil
}

// positions returns the indexes of the named columns.
func positions(t *outbound.Table, names []string) (columns []int, err error) {
	for _, name := range names {
		at := t.Column(name)
		if at < 0 {
			return nil, fmt.Errorf("the layout names column %q, which table %q does not have. %s", name, t.Name, suggest.Name(name, catalog.Names(t.Columns)))
		}
		columns = append(columns, at)
	}
	return columns, nil
}

// call gives one wait for the cluster its time limit, and says what its error means.
func (s *sink) call(ctx context.Context, what string, do func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	err := do(ctx)
	refusal := broker.AsAuthError(s.Cluster.Auth, err)
	switch {
	case err == nil:
		return nil
	case refusal != nil:
		err = refusal
	case errors.Is(err, context.DeadlineExceeded):
		err = fmt.Errorf("no answer in %s", s.timeout)
	case errors.Is(err, kerr.MessageTooLarge), errors.Is(err, kerr.RecordListTooLarge):
		err = fmt.Errorf("a change is larger than the %d bytes that the topic takes; raise its max.message.bytes, or mend the row and run `ingestd sink reset`", s.messageBytes.Load())
	case errors.Is(err, kerr.InvalidTransactionTimeout):
		err = errors.New("transaction_timeout is above the brokers' transaction.max.timeout.ms")
	case errors.Is(err, kerr.ProducerFenced), errors.Is(err, kerr.InvalidProducerEpoch):
		err = fmt.Errorf("another ingestd writes to the topic, or the transaction outlasted transaction_timeout: %w", err)
	}
	return fmt.Errorf("topic %q: cannot %s: %w", s.Topic, what, err)
}

func (s *sink) Begin(ctx context.Context, replace bool) ([]outbound.Writer, error) {
	if err := s.begin(); err != nil {
		return nil, err
	}
	if replace && s.sequence > 0 {
		s.sequence++
		s.send(ctx, &kgo.Record{Topic: s.Topic, Value: s.encoder.truncate(s.sequence, s.began)})
	}
	writers := make([]outbound.Writer, s.topic.Partitions)
	for i := range writers {
		writers[i] = &writer{sink: s, partition: int32(i), snapshot: replace}
	}
	return writers, nil
}

func (s *sink) begin() error {
	s.began = time.Now()
	return s.client.BeginTransaction()
}

func (s *sink) send(ctx context.Context, r *kgo.Record) {
	s.unflushed += len(r.Key) + len(r.Value)
	s.client.Produce(ctx, r, func(_ *kgo.Record, err error) {
		if err != nil {
			s.produceErr.CompareAndSwap(nil, new(err))
		}
	})
}

func (s *sink) flush(ctx context.Context) error {
	s.unflushed = 0
	return s.call(ctx, "write", func(ctx context.Context) error {
		err := s.client.Flush(ctx)
		if refused := s.produceErr.Load(); refused != nil {
			return *refused
		}
		return err
	})
}

// end commits all that was sent.
func (s *sink) end(ctx context.Context) error {
	if err := s.flush(ctx); err != nil {
		return err
	}
	s.began = time.Time{}
	return s.call(ctx, "commit", func(ctx context.Context) error { return s.client.EndTransaction(ctx, kgo.TryCommit) })
}

func (s *sink) Commit(ctx context.Context, _ []outbound.Fragment, bookmark outbound.Bookmark) error {
	err := s.call(ctx, "look it up", func(ctx context.Context) error {
		now, err := s.describe(ctx, s.Topic)
		if err == nil && now.ID != s.topic.ID {
			return errors.New("it was deleted and made again")
		}
		return err
	})
	if err != nil {
		return err
	}
	return s.commitBookmark(ctx, bookmark)
}

func (s *sink) Close() {
	if s.client == nil {
		return
	}
	if !s.began.IsZero() { // or the topic's readers would wait for it to time out
		ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
		defer cancel()
		if s.client.AbortBufferedRecords(ctx) == nil {
			_ = s.client.EndTransaction(ctx, kgo.TryAbort)
		}
	}
	s.client.Close()
}
