package value

import "bytes"

// SameCells reports whether two rows are there and equal, apart from their trailers.
func (r Row) SameCells(other Row) bool {
	if r == nil || other == nil {
		return false
	}
	r, _ = r.CutTrailer()
	other, _ = other.CutTrailer()
	return bytes.Equal(r, other)
}
