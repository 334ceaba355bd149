package main

import (
	"bytes"
	"io"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ingestd/ingestd/internal/broker/brokertest"
	"github.com/ingestd/ingestd/internal/orders"
	"github.com/ingestd/ingestd/internal/orders/orderstest"
)

func TestBaselineKeepsRowsIndexesAndOffsets(t *testing.T) {
	broker := brokertest.StartKafka(t, 8, orders.Topic)
	db, err := pebble.Open("", &pebble.Options{FS: vfs.NewMem()})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = db.Close() })
	generator := orders.NewGenerator(orders.Options{Seed: 1, Tombstones: true})
	var model orderstest.Model
	var last orders.Event

	for _, events := range []int{2500, 0, 2500} {
		records := make([]brokertest.Record, events)
		for i := range records {
			last = generator.Next()
			model.Apply(last)
			records[i] = brokertest.Record{Key: last.Key, Value: last.Value}
		}
		broker.Publish(t, orders.Topic, records...)
		if err := ingest(t.Context(), db, broker.Addrs()[0], orders.Topic); err != nil {
			t.Fatal(err)
		}

		var table bytes.Buffer
		if err := dump(db, &table); err != nil {
			t.Fatal(err)
		}
		if err := model.Check(&table); err != nil {
			t.Fatal(err)
		}
		offsets, err := loadOffsets(db)
		if err != nil {
			t.Fatal(err)
		}
		var read int64
		for _, offset := range offsets {
			read += offset
		}
		if read != model.Counts.Events {
			t.Fatalf("the offsets add up to %d, want %d", read, model.Counts.Events)
		}
	}

	last.Row.Status = "stray"
	if err := db.Set(indexKeys(&last.Row)[1], nil, nil); err != nil {
		t.Fatal(err)
	}
	if err := dump(db, io.Discard); err == nil {
		t.Error("dump passed an index entry that has no row")
	}
}
