package commit

import (
	"math/rand/v2"
	"sync"
)

// seeds is a random source that goroutines can share.
type seeds struct {
	mu     sync.Mutex
	source *rand.ChaCha8
}

func (s *seeds) start(seed [32]byte) { s.source = rand.NewChaCha8(seed) }

func (s *seeds) Read(b []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.source.Read(b)
}

// NewSeed returns a seed that follows from the engine's.
func (e *Engine) NewSeed() (seed [32]byte) {
	_, _ = e.seeds.Read(seed[:]) // it cannot fail
	return seed
}

func (e *Engine) newRandom() *rand.ChaCha8 { return rand.NewChaCha8(e.NewSeed()) }
