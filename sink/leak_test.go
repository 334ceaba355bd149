package sink

import (
	"testing"

	"go.uber.org/goleak"
)

// abandoned exempts the goroutines of the stores that tests have made fail.
var abandoned []goleak.Option

func TestMain(m *testing.M) {
	// goleak.VerifyTestMain would take its options before the tests have added to them.
	goleak.VerifyTestMain(exitCode(m.Run()), abandoned...)
}

// exitCode stands in for tests that have already run.
type exitCode int

func (c exitCode) Run() int { return int(c) }

// failsAStore exempts the goroutines that the calling test leaves behind, and no others.
//
// A failed store cannot close Pebble; see parkOnError. It keeps the parked goroutines,
// those that wait for them, and Pebble's background workers. The last look the same as
// those of a healthy store that was never closed, so they are exempted by ID and not by
// function. The test must not run in parallel with another.
func failsAStore(t *testing.T) {
	t.Helper()
	goleak.VerifyNone(t, abandoned...)
	t.Cleanup(func() { abandoned = append(abandoned, goleak.IgnoreCurrent()) })
}
