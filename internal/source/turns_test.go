package source

import (
	"testing"
	"testing/synctest"
	"time"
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
