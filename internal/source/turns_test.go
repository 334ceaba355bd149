package source

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ingestd/ingestd/internal/broker/brokertest"
)

func TestAStuckReaderLosesItsTurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		turns := NewTurns(1)
		stuck, _ := turns.take(t.Context())
		stuck.limit()
		began := time.Now()
		if _, err := turns.take(t.Context()); err != nil || time.Since(began) != longestTurn {
			t.Fatalf("the next turn came after %v, with %v", time.Since(began), err)
		}
		stuck.end()
		if len(turns.taken) != 1 {
			t.Error("the late end of a turn has ended another")
		}
	})
}

func TestAPausedShardIsFetchedNothing(t *testing.T) {
	b := brokertest.StartKafka(t, 1, "a")
	b.Publish(t, "a", brokertest.Record{Value: []byte("1")})
	c := open(t, b.Source(), live, "a")
	asked, resumed := make(chan struct{}), make(chan struct{})
	ask := sync.OnceFunc(func() { close(asked) })
	opts := &c.Reader.(*kafkaReader).opts
	opts.Fetching = NewTurns(1)
	opts.Admit = func(context.Context) error {
		ask()
		<-resumed
		return nil
	}
	c.start()
	select {
	case <-asked: // although nothing has been read
	case <-c.ctx.Done():
		t.Error("the reader has fetched without asking")
	}
	close(resumed)
	c.read(1)
}
