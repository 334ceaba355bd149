package source

import (
	"context"
	"sync"
	"time"
)

// Turns lets a few of many readers at a time do something that takes memory. With a nil one, all may.
type Turns struct{ taken chan struct{} }

// NewTurns returns turns for so many at a time.
func NewTurns(at int) *Turns { return &Turns{taken: make(chan struct{}, at)} }

// longestTurn keeps a reader that is stuck, as behind a registry that is down, from stopping the others.
const longestTurn = 2 * time.Second

// A turn lasts until it is ended. The zero turn has been.
type turn struct {
	giveBack func()
	timer    *time.Timer
}

// take waits for a turn.
func (t *Turns) take(ctx context.Context) (turn, error) {
	if t == nil {
		return turn{}, nil
	}
	select {
	case t.taken <- struct{}{}:
		return t.granted(), nil
	case <-ctx.Done():
		return turn{}, ctx.Err()
	}
}

// takeIfFree is take without the wait.
func (t *Turns) takeIfFree() (_ turn, ok bool) {
	select {
	case t.taken <- struct{}{}:
		return t.granted(), true
	default:
		return turn{}, false
	}
}

func (t *Turns) granted() turn { return turn{giveBack: sync.OnceFunc(func() { <-t.taken })} }

// limit has the turn end by itself after longestTurn.
func (t *turn) limit() {
	if t.giveBack != nil && t.timer == nil {
		t.timer = time.AfterFunc(longestTurn, t.giveBack)
	}
}

func (t *turn) end() {
	if t.timer != nil {
		t.timer.Stop()
	}
	if t.giveBack != nil {
		t.giveBack()
	}
	*t = turn{}
}
