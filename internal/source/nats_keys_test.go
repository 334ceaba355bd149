package source

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/broker/brokertest"
	"github.com/ingestd/ingestd/internal/change"
)

const bucketKeys = "$KV.b.>"

// bucket is a KV bucket, and a copy of it that is made from a reader's messages.
type bucket struct {
	jetstream.KeyValue
	t      *testing.T
	broker *brokertest.NATSBroker
	src    config.Source
	stored []change.Position
	copied map[string]string
}

func newBucket(t *testing.T, settings jetstream.KeyValueConfig) *bucket {
	b := &bucket{t: t, broker: brokertest.StartNATS(t, "unused"), copied: map[string]string{}}
	settings.Bucket = "b"
	b.KeyValue, b.src = b.broker.Bucket(t, settings)
	return b
}

func (b *bucket) put(value string, keys ...string) {
	for _, key := range keys {
		orFail(b.PutString(b.t.Context(), key, value))
	}
}

func (b *bucket) purgeMarkers() {
	must(b.t, b.PurgeDeletes(b.t.Context(), jetstream.DeleteMarkersOlderThan(-1)))
}

func (b *bucket) catchUp() {
	b.t.Helper()
	c := open(b.t, b.src, bounded, bucketKeys).start(b.stored...)
	defer c.Close()
	for _, m := range c.readAll() {
		if b.copied[string(m.Key)] = string(m.Value); m.Value == nil {
			delete(b.copied, string(m.Key))
		}
	}
	b.stored = c.positions()
}

func wantVanished(t *testing.T, err error) {
	t.Helper()
	wantLost(t, err, "at least 1 of the keys")
	if lost, _ := errors.AsType[*LostError](err); !lost.Compacted {
		t.Fatal("the error does not say that a replay will do")
	}
}

func TestBucketIsCopiedAcrossRestarts(t *testing.T) {
	for _, history := range []uint8{1, 3} {
		t.Run(fmt.Sprint("history ", history), func(t *testing.T) {
			b, want := newBucket(t, jetstream.KeyValueConfig{History: history}), map[string]string{}
			random := rand.New(rand.NewPCG(1, uint64(history)))
			for round := range 20 {
				for step := range random.IntN(40) {
					key := fmt.Sprint("k.", random.IntN(25))
					switch value := fmt.Sprint(round, step); random.IntN(8) {
					case 0:
						must(t, b.Delete(t.Context(), key))
						delete(want, key)
					case 1:
						must(t, b.Purge(t.Context(), key))
						delete(want, key)
					case 2:
						b.put("", key)
						want[key] = ""
					default:
						b.put(value, key)
						want[key] = value
					}
				}
				if b.catchUp(); !maps.Equal(b.copied, want) {
					t.Fatalf("round %d: the copy is %v, want %v", round, b.copied, want)
				}
				if round%3 == 0 { // markers that have been read may go
					b.purgeMarkers()
				}
			}
		})
	}
}

func TestBucketMarkerPurgedUnreadHalts(t *testing.T) {
	b := newBucket(t, jetstream.KeyValueConfig{})
	b.put("1", "gone", "kept", "changed")
	b.catchUp()
	must(t, b.Delete(t.Context(), "gone"))
	b.purgeMarkers()
	b.put("2", "changed")
	// These leave hardly a bucket of the census short of keys.
	for i := range 4 * censusBuckets {
		b.put("2", fmt.Sprint("new", i))
	}
	wantVanished(t, open(t, b.src, bounded, bucketKeys).tryStart(b.stored...))
}

func TestBucketValueThatExpires(t *testing.T) {
	t.Run("with no marker halts", func(t *testing.T) {
		t.Parallel()
		b := newBucket(t, jetstream.KeyValueConfig{TTL: time.Second})
		c := open(t, b.src, live, bucketKeys).start()
		b.put("1", "k")
		_, err := c.readToError()
		wantVanished(t, err)
		wantVanished(t, open(t, b.src, live, bucketKeys).tryStart(c.positions()...))
	})
	t.Run("with a marker is deleted", func(t *testing.T) {
		t.Parallel()
		b := newBucket(t, jetstream.KeyValueConfig{TTL: time.Second, LimitMarkerTTL: time.Hour})
		c := open(t, b.src, live, bucketKeys).start()
		b.put("1", "k")
		if m := c.read(2)[1]; string(m.Key) != "k" || m.Value != nil {
			t.Fatalf("got %+v, want a tombstone", m)
		}
	})
}

func TestBucketPositionWithNoCensusGainsOne(t *testing.T) {
	b := newBucket(t, jetstream.KeyValueConfig{})
	b.put("1", "a", "b")
	b.catchUp()
	b.stored[0].KeyDigest = change.KeyDigest{}
	b.catchUp()
	// A pipeline that reads fewer subjects has not lost the others.
	must(t, open(t, b.src, bounded, "$KV.b.a").tryStart(b.stored...))
	must(t, b.Delete(t.Context(), "a"))
	b.purgeMarkers()
	wantVanished(t, open(t, b.src, bounded, bucketKeys).tryStart(b.stored...))
}

func TestCompactedStreamHasTombstones(t *testing.T) {
	b := brokertest.StartNATS(t, "rows.>")
	b.Configure(t, func(c *jetstream.StreamConfig) { c.MaxMsgsPerSubject = 1 })
	src := b.Source()
	src.Compacted = true
	publishNames(t, b, "rows.7", "rows.8")
	stored := endOf(t, src, "rows.*")
	publish(t, b, "rows.8", "old", "new")
	publish(t, b, "rows.7", "")
	c := open(t, src, bounded, "rows.*").start(stored...)
	got := c.readAll()
	if wantValues(t, got, "new", ""); string(got[1].Key) != "7" || got[1].Value != nil {
		t.Fatalf("got %+v, want a tombstone", got[1])
	}
	purge(t, b, "rows.7")
	must(t, open(t, src, bounded, "rows.*").tryStart(c.positions()...))
}
