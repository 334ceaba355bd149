// Package threads decides how many goroutines run at once.
//
// Go runs one for each core, which is the cheapest way to work off a backlog. But while all of them compute, it looks
// at the network only every 10 ms, and while all of them wait for the disk, no other read is started. More threads
// let the kernel interleave the work instead. That costs about a tenth more CPU, so they are added only while needed.
package threads

import (
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

// Cores is how many cores the process could use at its start.
var Cores = runtime.GOMAXPROCS(0)

// period is how long threads stay after the last call of Add.
const period = 2 * time.Second

var (
	// addedAt is when Add last took effect, in Unix nanoseconds.
	addedAt atomic.Int64
	mu      sync.Mutex
	// removal is nil until the first Add.
	removal *time.Timer
)

// Add allows a thread for every stage of ingestion and some to spare, for a while. It is cheap enough to call for each read.
// It does nothing if GOMAXPROCS or a container's quota limits the process, which more threads would only run into.
func Add() {
	now := time.Now().UnixNano()
	if Cores != runtime.NumCPU() || time.Duration(now-addedAt.Load()).Abs() < period/4 {
		return
	}
	mu.Lock()
	defer mu.Unlock()
	addedAt.Store(now)
	if removal == nil {
		removal = time.AfterFunc(period, runtime.SetDefaultGOMAXPROCS)
	}
	removal.Reset(period)
	runtime.GOMAXPROCS(2*Cores + 4)
}
