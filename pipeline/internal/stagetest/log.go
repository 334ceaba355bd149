package stagetest

import (
	"encoding/json"
	"sync"
)

// Log counts the lines of a log by their event codes. It is safe for concurrent use.
type Log struct {
	mu      sync.Mutex
	written *sync.Cond
	counts  map[string]int
}

func newLog() *Log {
	l := &Log{counts: map[string]int{}}
	l.written = sync.NewCond(&l.mu)
	return l
}

// Write takes one line of JSON.
func (l *Log) Write(line []byte) (int, error) {
	var fields struct{ Event string }
	if err := json.Unmarshal(line, &fields); err != nil {
		return 0, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.counts[fields.Event]++
	l.written.Broadcast()
	return len(line), nil
}

// Count returns how often an event has been logged.
func (l *Log) Count(event string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.counts[event]
}

// Await returns once an event has been logged so many times.
func (l *Log) Await(event string, times int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.counts[event] < times {
		l.written.Wait()
	}
}
