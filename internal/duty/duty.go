// Package duty bounds the share of time that polling takes, whose cost grows with the number of things polled.
package duty

import "time"

// restRatio is how many times longer than the work its rest is.
const restRatio = 50

// Rest returns how long to wait after work that began at some time and has just ended.
func Rest(began time.Time) time.Duration { return restRatio * time.Since(began) }

// Cycle does some work no more often than Rest allows. The zero Cycle is due.
type Cycle struct{ due time.Time }

// Do calls work if that is due. size is how many things it looks at, and a few are looked at every time.
func (c *Cycle) Do(size int, work func()) {
	const few = 32
	if size <= few {
		work()
		return
	}
	if began := time.Now(); !began.Before(c.due) {
		work()
		c.due = time.Now().Add(min(Rest(began), time.Second))
	}
}
