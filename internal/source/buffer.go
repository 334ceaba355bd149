package source

import (
	"math/bits"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/recycle"
)

const (
	// chunkBytes bounds a chunk, unless it holds a single larger message.
	chunkBytes = 512 << 10
	// chunkMessages keeps a chunk of tiny messages from outgrowing its bytes in
	// bookkeeping.
	chunkMessages = 4096

	minBufferBytes = 1 << 10
	bufferClasses  = 10 // minBufferBytes, doubling up to chunkBytes
)

// buffer is the memory behind one chunk. Buffers come in sizes, so that a chunk
// of one trickling message does not pin half a megabyte.
type buffer struct {
	data     []byte
	messages []change.Message
	headers  []change.Header
	pool     *recycle.Pool[buffer] // nil for a buffer over chunkBytes
}

var bufferPools = func() (pools [bufferClasses]*recycle.Pool[buffer]) {
	for class := range pools {
		pools[class] = recycle.NewPool[buffer](2)
	}
	return pools
}()

// newBuffer returns an empty buffer with room for at least size bytes.
func newBuffer(size int) *buffer {
	if size > chunkBytes {
		return &buffer{data: make([]byte, 0, size)}
	}
	class := bits.Len(uint(max(size-1, 0) / minBufferBytes))
	b := bufferPools[class].Get()
	if b.pool == nil {
		*b = buffer{data: make([]byte, 0, minBufferBytes<<class), pool: bufferPools[class]}
	}
	return b
}

// fits reports whether one more message of size bytes can be kept.
func (b *buffer) fits(size int) bool {
	return size <= cap(b.data)-len(b.data) && len(b.messages) < chunkMessages
}

// keep copies p into the buffer. Nil stays nil and empty stays empty.
func (b *buffer) keep(p []byte) []byte {
	if p == nil {
		return nil
	}
	start := len(b.data)
	b.data = append(b.data, p...)
	return b.data[start:len(b.data):len(b.data)]
}

// chunk hands the buffer over to a chunk that ends at end.
func (b *buffer) chunk(end change.Position) *Chunk {
	if len(b.messages) == 0 {
		b.release()
		return emptyChunk(end)
	}
	return &Chunk{Messages: b.messages, End: end, Release: b.release}
}

func (b *buffer) release() {
	if b.pool != nil {
		b.data = b.data[:0]
		b.messages = b.messages[:0]
		b.headers = b.headers[:0]
		b.pool.Put(b)
	}
}

func emptyChunk(end change.Position) *Chunk {
	return &Chunk{End: end, Release: func() {}}
}
