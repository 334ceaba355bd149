package exec

import (
	"bytes"
	"slices"
)

// The estimated overhead in bytes of one buffered row, in a slice and in a map.
const (
	listOverhead = 40
	mapOverhead  = 80
)

// account is one node's share of the statement's memory.
type account struct {
	m     *machine
	bytes int
}

func (a *account) hold(n int) error {
	a.bytes += n
	return a.m.hold(n)
}

func (a *account) release() {
	a.m.held -= a.bytes
	a.bytes = 0
}

// keySet is a set of keys whose memory is counted.
type keySet struct {
	account
	keys map[string]struct{}
}

func (s *keySet) has(key []byte) bool {
	_, ok := s.keys[string(key)]
	return ok
}

func (s *keySet) add(key []byte) error {
	if s.keys == nil {
		s.keys = map[string]struct{}{}
	}
	s.keys[string(key)] = struct{}{}
	return s.hold(len(key) + mapOverhead)
}

func (s *keySet) clear() {
	s.keys = nil
	s.release()
}

// slab is a bump allocator. Its copies stay valid until it is reset.
type slab struct{ block []byte }

const slabBlock = 32 << 10

func (s *slab) copy(b []byte) []byte {
	if len(b) > slabBlock/4 {
		return bytes.Clone(b)
	}
	if cap(s.block)-len(s.block) < len(b) || s.block == nil {
		s.block = make([]byte, 0, min(slabBlock, 2*cap(s.block)+len(b)+256))
	}
	s.block = append(s.block, b...)
	return slices.Clip(s.block[len(s.block)-len(b):])
}

func (s *slab) reset() { s.block = s.block[:0] }
