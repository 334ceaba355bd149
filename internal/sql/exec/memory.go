package exec

import (
	"github.com/ingestd/ingestd/internal/value"
)

// The estimated overhead in bytes of one buffered row, in a slice and in a map.
const (
	listOverhead = 160
	mapOverhead  = 80
)

// bytesPerPrefetch bounds the rows whose look-ups are made together.
const bytesPerPrefetch = 2 << 20

// reuse empties a slice, and keeps its memory if it is small.
func reuse[T listedChange | value.Row | []byte](list []T) []T {
	if cap(list) > 64 {
		return nil
	}
	return list[:0]
}

// reuseBuffer is reuse for bytes.
func reuseBuffer(b []byte) []byte {
	if cap(b) > 64<<10 {
		return nil
	}
	return b[:0]
}
