package source

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/ingestd/ingestd/internal/broker/brokertest"
	"github.com/ingestd/ingestd/internal/change"
)

// eachKind runs a test against every kind of source, with the empty topics "a"
// and "b" of one partition each.
func eachKind(t *testing.T, test func(*testing.T, brokertest.Broker)) {
	t.Run("kafka", func(t *testing.T) { test(t, brokertest.Kafka(t, 1, "a", "b")) })
	t.Run("nats", func(t *testing.T) { test(t, brokertest.NATS(t, "a", "b")) })
	t.Run("file", func(t *testing.T) { test(t, newFolder(t, "a", "b")) })
}

func TestEmptySourceEndsAtOnceAndResumes(t *testing.T) {
	eachKind(t, func(t *testing.T, b brokertest.Broker) {
		c := open(t, b.Source(), bounded, "a").start()
		wantValues(t, c.readAll())
		if len(c.at) != 1 || len(c.Ends()) != 1 || c.lag() != 0 {
			t.Fatalf("positions %v, ends %v", c.at, c.Ends())
		}
		publish(t, b, "a", "1")
		wantValues(t, open(t, b.Source(), bounded, "a").start(c.positions()...).readAll(), "1")
	})
}

func TestBoundedReadStopsAtTheEndThatStartSaw(t *testing.T) {
	eachKind(t, func(t *testing.T, b brokertest.Broker) {
		first, second := numbered(0, 15000, 650), numbered(15000, 15010, 10)
		publish(t, b, "a", first...)
		publish(t, b, "b", "other")
		c := open(t, b.Source(), bounded, "a", "a").start()
		publish(t, b, "a", second...)
		wantValues(t, c.readAll(), first...)

		c = open(t, b.Source(), bounded, "a").start(c.positions()...)
		wantValues(t, c.readAll(), second...)
		if c.lag() != 0 || len(c.log.events()) > 0 {
			t.Fatalf("lag %d, events %v", c.lag(), c.log.events())
		}
	})
}

func TestResumeAfterAnyMessage(t *testing.T) {
	eachKind(t, func(t *testing.T, b brokertest.Broker) {
		want := numbered(0, 6000, 20)
		for part := range slices.Chunk(want, 500) {
			publish(t, b, "a", part...)
			publish(t, b, "b", "other")
		}
		random := rand.New(rand.NewPCG(1, 2))
		stored := []change.Position{{Partition: change.Partition{Topic: "gone"}, Offset: 7, Identity: "x"}}
		var got []change.Message
		for len(got) < len(want) {
			c := open(t, b.Source(), live, "a").start(stored...)
			n := min(1+random.IntN(900), len(want)-len(got))
			got = append(got, c.read(n)[:n]...)
			stored = c.positions()
			stored[0].Offset, stored[0].ResumeToken = got[len(got)-1].Next, got[len(got)-1].ResumeToken
			c.Close()
		}
		wantValues(t, got, want...)
	})
}

func TestLiveReaderFollowsAndSurvivesAnEndedContext(t *testing.T) {
	eachKind(t, func(t *testing.T, b brokertest.Broker) {
		c := open(t, b.Source(), live, "a", "b").start()
		for i, value := range numbered(0, 6, 0) {
			ctx, cancel := context.WithTimeout(t.Context(), 2*time.Millisecond)
			_, err := c.Read(ctx)
			cancel()
			if !errors.Is(err, context.DeadlineExceeded) {
				t.Fatalf("an idle Read ended with %v", err)
			}
			topic := []string{"a", "b"}[i%2]
			publish(t, b, topic, value)
			got := c.read(1)
			if wantValues(t, got, value); got[0].Topic != topic {
				t.Fatalf("topic %q, want %q", got[0].Topic, topic)
			}
		}
	})
}

func TestEndsStayFreshWithoutRead(t *testing.T) {
	eachKind(t, func(t *testing.T, b brokertest.Broker) {
		c := open(t, b.Source(), live, "a").start()
		for _, value := range numbered(0, 3, 0) {
			before := c.lag()
			publish(t, b, "a", value)
			c.eventually("the lag grows", func() bool { return c.lag() > before })
		}
		c.read(3)
		if c.lag() != 0 {
			t.Fatalf("lag %d after reading everything", c.lag())
		}
	})
}

func TestSpansCanBeResumedFrom(t *testing.T) {
	eachKind(t, func(t *testing.T, b brokertest.Broker) {
		publish(t, b, "a", "1", "2")
		c := open(t, b.Source(), live, "a")
		spans, err := c.Spans(c.ctx)
		if must(t, err); len(spans) != 1 {
			t.Fatalf("spans %v", spans)
		}
		publish(t, b, "a", "3")
		wantValues(t, open(t, b.Source(), bounded, "a").start(spans[0].First).readAll(), "1", "2", "3")
		wantValues(t, open(t, b.Source(), bounded, "a").start(spans[0].End).readAll(), "3")
	})
}

func TestMessagesLargerThanAChunk(t *testing.T) {
	eachKind(t, func(t *testing.T, b brokertest.Broker) {
		want := slices.Concat(numbered(0, 2, 1), numbered(2, 14, 900_000), numbered(14, 16, 1))
		publish(t, b, "a", want...)
		wantValues(t, open(t, b.Source(), bounded, "a").start().readAll(), want...)
	})
}

func TestChunksKeepTheirMemoryUntilReleased(t *testing.T) {
	eachKind(t, func(t *testing.T, b brokertest.Broker) {
		want := numbered(0, 5000, 650)
		publish(t, b, "a", want...)
		c := open(t, b.Source(), bounded, "a").start()
		var held []change.Message
		for len(held) < len(want) {
			chunk, err := c.Read(c.ctx)
			must(t, err)
			held = append(held, chunk.Messages...)
		}
		wantValues(t, held, want...)
	})
}

func TestPositionBeyondTheEndIsLost(t *testing.T) {
	eachKind(t, func(t *testing.T, b brokertest.Broker) {
		publish(t, b, "a", "1")
		pos := endOf(t, b.Source(), "a")[0]
		pos.Offset++
		wantLost(t, open(t, b.Source(), live, "a").tryStart(pos), "cannot resume")
	})
}

func TestPositionFromAnotherKindIsLost(t *testing.T) {
	eachKind(t, func(t *testing.T, b brokertest.Broker) {
		pos := endOf(t, b.Source(), "a")[0]
		pos.Identity = "elsewhere"
		wantLost(t, open(t, b.Source(), live, "a").tryStart(pos), "was not read from")
	})
}
