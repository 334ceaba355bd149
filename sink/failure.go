package sink

import (
	"fmt"
)

// fail records the store's first failure.
func (s *Store) fail(err error) {
	s.failOnce.Do(func() {
		s.failure = fmt.Errorf("the store in %s failed: %w", s.opts.Dir, err)
		close(s.failed)
	})
}

// Failed is closed when the store can no longer be written. Err then says why.
func (s *Store) Failed() <-chan struct{} { return s.failed }

// Err returns why the store failed, or nil.
func (s *Store) Err() error {
	select {
	case <-s.failed:
		return s.failure
	default:
		return nil
	}
}

// unlessFailed runs a call into Pebble that may never return once the store has failed.
func (s *Store) unlessFailed(call func() error) error {
	if err := s.Err(); err != nil {
		return err
	}
	done := make(chan error, 1)
	go func() { done <- call() }()
	select {
	case err := <-done:
		return err
	case <-s.failed:
		return s.failure
	}
}

// parkOnError returns only if err is nil. Otherwise it fails the store and blocks the
// calling goroutine for the life of the process.
//
// Not even Close can release the goroutine. Returning the error is what pebbleFS is
// there to prevent. runtime.Goexit would run Pebble's deferred calls, which unlock the
// manifest, so that another goroutine could append to it after a torn record.
func (s *Store) parkOnError(err error) error {
	if err != nil {
		s.fail(err)
		select {}
	}
	return nil
}
