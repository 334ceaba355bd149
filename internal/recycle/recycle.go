// Package recycle keeps large buffers for reuse.
package recycle

import "sync"

// Pool is a sync.Pool that holds on to a few values for good. A plain one is emptied by every second garbage collection.
// Near the memory limit those come so often that each buffer is allocated anew, which brings the next one on sooner.
type Pool[T any] struct {
	kept     chan *T
	overflow sync.Pool
}

// NewPool returns a pool that holds on to so many values.
func NewPool[T any](keep int) *Pool[T] { return &Pool[T]{kept: make(chan *T, keep)} }

// Get returns a value that has been put back, or else a zero one.
func (p *Pool[T]) Get() *T {
	select {
	case v := <-p.kept:
		return v
	default:
	}
	if v, ok := p.overflow.Get().(*T); ok {
		return v
	}
	return new(T)
}

// Put gives a value back. The caller must not use it again.
func (p *Pool[T]) Put(v *T) {
	select {
	case p.kept <- v:
	default:
		p.PutBriefly(v)
	}
}

// PutBriefly is Put for a value that is too large to hold on to for good.
func (p *Pool[T]) PutBriefly(v *T) { p.overflow.Put(v) }
