package spill

// Slab is a bump allocator. What it gives stays valid until Reset.
type Slab struct{ block []byte }

const slabBlockBytes = 32 << 10

// Alloc returns n bytes of any content.
func (s *Slab) Alloc(n int) []byte {
	if n > slabBlockBytes/4 {
		return make([]byte, n)
	}
	if cap(s.block)-len(s.block) < n || s.block == nil {
		s.block = make([]byte, 0, min(slabBlockBytes, 2*cap(s.block)+n+256))
	}
	start := len(s.block)
	s.block = s.block[:start+n]
	return s.block[start : start+n : start+n]
}

// Copy returns a copy, which is not nil.
func (s *Slab) Copy(b []byte) []byte {
	copied := s.Alloc(len(b))
	copy(copied, b)
	return copied
}

// Reset has the newest block used again.
func (s *Slab) Reset() { s.block = s.block[:0] }
