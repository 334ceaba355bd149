package threads

import (
	"runtime"
	"testing"
)

func TestThreadsAreAddedUnlessTheProcessIsLimited(t *testing.T) {
	defer runtime.GOMAXPROCS(Cores)
	Cores = runtime.NumCPU() + 1
	before := runtime.GOMAXPROCS(0)
	Add()
	if got := runtime.GOMAXPROCS(0); got != before {
		t.Errorf("a limited process has %d threads, want %d", got, before)
	}
	Cores = runtime.NumCPU()
	addedAt.Store(0)
	Add()
	if got := runtime.GOMAXPROCS(0); removal.Stop() && got <= Cores {
		t.Errorf("there are %d threads for %d cores", got, Cores)
	}
}
