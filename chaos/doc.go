// Package chaos tests the built ingestd binary from outside, through its
// commands and its log, on real change events and under faults.
//
// Tests that draw at random print their seed. To repeat one:
//
//	go test ./chaos -run TestKill -seed 1234
//
// A seed fixes the events, the backlogs and the draws. Where a kill falls in
// the daemon's work still depends on the machine's timing, and so does all
// that is drawn once a backfill has begun.
package chaos
