// Baseline keeps the orders table and its two indexes in Pebble, the plain
// way: encoding/json, one Get an event, and a synced batch of 1,000 events
// that carries its offsets.
//
// It stands for what a user would write without ingestd, so it must stay
// neither tuned nor hobbled. Libraries keep their default settings, but for
// the size of the cache, and it does no work that the job does not need.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/ingestd/ingestd/bench/internal/drain"
	"github.com/ingestd/ingestd/internal/orders"
)

const (
	batchEvents = 1000
	// cacheBytes replaces Pebble's 8 MiB, which the memtables use up. With no
	// room for blocks this program would be slower than it need be, and would
	// flatter whatever is compared with it.
	cacheBytes = 128 << 20
)

func main() {
	data := flag.String("data", "", "the store's folder")
	broker := flag.String("broker", "", "the broker's address")
	topic := flag.String("topic", orders.Topic, "the topic")
	dumping := flag.Bool("dump", false, "print the table and check its indexes, instead of ingesting")
	settling := flag.Bool("settle", false, "finish the compactions that are due, instead of ingesting")
	flag.Parse()
	if *data == "" || (*dumping || *settling) == (*broker != "") {
		log.Fatal("give -data, and one of -broker, -dump and -settle")
	}

	db, err := pebble.Open(*data, &pebble.Options{CacheSize: cacheBytes, ReadOnly: *dumping})
	if err != nil {
		log.Fatal(err)
	}
	switch {
	case *dumping:
		err = dump(db, os.Stdout)
	case *settling:
		for db.Metrics().Compact.NumInProgress > 0 { // the end of one starts the next
			time.Sleep(10 * time.Millisecond)
		}
	default:
		err = ingest(context.Background(), db, *broker, *topic)
	}
	if err := errors.Join(err, db.Close()); err != nil {
		log.Fatal(err)
	}
}

func ingest(ctx context.Context, db *pebble.DB, broker, topic string) error {
	offsets, err := loadOffsets(db)
	if err != nil {
		return err
	}
	batch := db.NewIndexedBatch()
	events := 0
	commit := func() error {
		if err := saveOffsets(batch, offsets); err != nil {
			return err
		}
		if err := batch.Commit(pebble.Sync); err != nil {
			return err
		}
		batch.Reset()
		events = 0
		return nil
	}
	err = drain.Topic(ctx, broker, topic, offsets, func(record *kgo.Record) error {
		if err := apply(batch, record.Value); err != nil {
			return fmt.Errorf("partition %d, offset %d: %w", record.Partition, record.Offset, err)
		}
		offsets[record.Partition] = record.Offset + 1
		events++
		if events < batchEvents {
			return nil
		}
		return commit()
	})
	if err == nil {
		err = commit()
	}
	return errors.Join(err, batch.Close())
}

func apply(batch *pebble.Batch, message []byte) error {
	if message == nil {
		return nil
	}
	var event struct {
		Before *orders.Row `json:"before"`
		After  *orders.Row `json:"after"`
	}
	if err := json.Unmarshal(message, &event); err != nil {
		return err
	}
	switch {
	case event.After != nil:
		return replace(batch, event.After.ID, event.After)
	case event.Before != nil:
		return replace(batch, event.Before.ID, nil)
	default:
		return errors.New("the event names no row")
	}
}
