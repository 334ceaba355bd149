package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/ingestd/ingestd/internal/broker/embedded"
	"github.com/ingestd/ingestd/internal/servers"
)

// brokers are the message brokers that a whole run shares.
type brokers struct {
	kafka string
	// process is Kafka's, or nil if it is embedded.
	process *servers.Process
	admin   *kadm.Client
	// registry is the URL of a schema registry.
	registry string
	// nats is started by the first workload that needs it.
	nats *server.Server
}

// startBrokers starts Kafka and a schema registry, which are stopped at the end of the run.
func (b *benchmark) startBrokers(ctx context.Context) error {
	if b.opts.embedded {
		kafka, err := embedded.StartKafka(partitions)
		if err != nil {
			return err
		}
		b.addCleanup(kafka.Close)
		b.kafka = kafka.Addrs()[0]
	} else {
		dir := filepath.Join(b.dir, "kafka")
		if err := os.Mkdir(dir, 0o700); err != nil {
			return err
		}
		java, err := servers.NewJava(ctx, dir, "kafka", "-Xms1g", "-Xmx1g")
		if err != nil {
			return err
		}
		kafka, err := servers.Kafka{Java: java, Dir: dir, Log: dir + ".log", Settings: "auto.create.topics.enable=false\n"}.Start(ctx)
		if err != nil {
			return fmt.Errorf("start Kafka: %w", err)
		}
		b.addCleanup(kafka.Kill)
		b.kafka = kafka.Address
		b.process = kafka.Process
	}
	registry := httptest.NewServer(http.HandlerFunc(serveSchemas))
	b.addCleanup(registry.Close)
	client, err := kgo.NewClient(kgo.SeedBrokers(b.kafka), kgo.MetadataMinAge(10*time.Millisecond))
	if err != nil {
		return err
	}
	b.addCleanup(client.Close)
	b.registry = registry.URL
	b.admin = kadm.NewClient(client)
	// Kafka creates its consumer offsets topic on first use, which should not count against a contestant.
	_, _ = b.admin.FetchOffsets(ctx, "warm-up")
	return nil
}

// createTopics returns once their partitions have leaders.
func (b *brokers) createTopics(ctx context.Context, partitions int32, settings map[string]*string, names ...string) error {
	created, err := b.admin.CreateTopics(ctx, partitions, 1, settings, names...)
	err = errors.Join(err, created.Error())
	if err != nil {
		return err
	}
	deadline := time.Now().Add(waitTimeout)
	for {
		ends, err := b.admin.ListEndOffsets(ctx, names...)
		err = errors.Join(err, ends.Error())
		if err == nil || ctx.Err() != nil || time.Now().After(deadline) {
			return err
		}
		time.Sleep(pollPause)
	}
}

// A publisher sends messages in their order. flush waits until the broker has them all, and closes the publisher.
type publisher struct {
	send  func(topic string, key, value []byte)
	flush func() error
}

// toKafka partitions by key, and compresses with lz4.
func (b *brokers) toKafka(ctx context.Context, partitions int32, topics []string) (*publisher, error) {
	if err := b.createTopics(ctx, partitions, nil, topics...); err != nil {
		return nil, err
	}
	client, err := b.producer(
		// Batches close when full, so that their size does not depend on this machine's speed.
		kgo.ProducerLinger(time.Minute), kgo.MaxBufferedRecords(1<<19),
	)
	if err != nil {
		return nil, err
	}
	ctx, fail := context.WithCancelCause(ctx)
	done := func(_ *kgo.Record, err error) {
		if err != nil {
			fail(err)
		}
	}
	return &publisher{
		send: func(topic string, key, value []byte) {
			client.Produce(ctx, &kgo.Record{Topic: topic, Key: key, Value: value}, done)
		},
		flush: func() error {
			defer client.Close()
			defer fail(nil)
			done(nil, client.Flush(ctx))
			return context.Cause(ctx)
		},
	}, nil
}

func (b *brokers) producer(options ...kgo.Opt) (*kgo.Client, error) {
	return kgo.NewClient(append(options, kgo.SeedBrokers(b.kafka), kgo.ProducerBatchCompression(kgo.Lz4Compression()),
		kgo.MetadataMinAge(100*time.Millisecond), kgo.RecordDeliveryTimeout(waitTimeout))...)
}
