package sink

import (
	"slices"
	"sync"

	"github.com/ingestd/ingestd/internal/overlay"
)

// Small batches are readable from a write buffer as soon as they are in the WAL. A buffer is sealed when it is full or
// at a flush, and enters Pebble as one batch while the next fills. That costs much less for each key than the memtable.

// buffer is a write buffer and those who use it.
type buffer struct {
	overlay.Buffer
	// users counts the readers, and the store until Pebble has the writes.
	users int
}

// layer is the batches of a buffer up to some moment.
type layer struct {
	*overlay.View
	buffer *buffer
}

// buffers are the batches that Pebble may not have yet.
type buffers struct {
	// adding guards filling, which is nil while it would be empty.
	adding  sync.Mutex
	filling *buffer

	// mu guards the rest, and each buffer's users. It is never held for long.
	mu sync.Mutex
	// layers has the newest first. It is replaced and never changed.
	layers []layer
	// epoch grows when a buffer is sealed, and when it is retired. Within one, Pebble gets nothing that is later than any layer.
	epoch int
	// pinned counts the buffers that only readers still use.
	pinned int
}

// maxShrink bounds how often the size of a buffer is halved for those that slow readers pin.
const maxShrink = 4

// add makes a batch readable, and reports whether its buffer has reached a size.
func (b *buffers) add(writes *overlay.Overlay, limit int) (full bool) {
	b.adding.Lock()
	defer b.adding.Unlock()
	if b.filling == nil {
		b.filling = &buffer{users: 1}
	}
	newest := layer{b.filling.Add(writes), b.filling}
	b.mu.Lock()
	defer b.mu.Unlock()
	older := b.layers
	if len(older) > 0 && older[0].buffer == b.filling {
		older = older[1:]
	}
	b.layers = append([]layer{newest}, older...)
	return b.filling.Writes().Bytes() >= limit>>min(max(b.pinned-1, 0), maxShrink)
}

// seal ends the filling of a buffer and returns it, or nil.
func (b *buffers) seal() *buffer {
	b.adding.Lock()
	defer b.adding.Unlock()
	sealed := b.filling
	b.filling = nil
	b.mu.Lock()
	defer b.mu.Unlock()
	b.epoch++
	return sealed
}

// retire takes a buffer that Pebble has from new readers.
func (b *buffers) retire(sealed *buffer) {
	b.mu.Lock()
	b.layers = slices.DeleteFunc(slices.Clone(b.layers), func(l layer) bool { return l.buffer == sealed })
	b.pinned++
	b.epoch++
	b.mu.Unlock()
	b.release([]layer{{buffer: sealed}})
}

// acquire returns the layers, which must be released, and their epoch.
func (b *buffers) acquire() (layers []layer, epoch int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, l := range b.layers {
		l.buffer.users++
	}
	return b.layers, b.epoch
}

func (b *buffers) isInEpoch(epoch int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.epoch == epoch
}

func (b *buffers) release(layers []layer) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, l := range layers {
		l.buffer.users--
		if l.buffer.users == 0 {
			b.pinned--
			l.buffer.Release()
		}
	}
}

// addToBuffer applies a batch that is in the WAL. If that fills the buffer while the one before is still being written, it waits.
func (s *Store) addToBuffer(writes *overlay.Overlay) error {
	if err := s.Err(); err != nil {
		return err
	}
	if !s.buffers.add(writes, s.opts.BufferBytes) {
		return nil
	}
	done := s.hurry()
	s.writing.Lock()
	done()
	sealed := s.buffers.seal()
	go func() {
		defer s.writing.Unlock()
		_ = s.writeBuffer(sealed) // an error has failed the store
	}()
	return nil
}

// writeBuffer gives Pebble a sealed buffer, which may be nil. The caller holds s.writing.
func (s *Store) writeBuffer(sealed *buffer) error {
	if err := s.Err(); err != nil || sealed == nil {
		return err
	}
	if err := s.write(sealed.Writes(), func() error { return nil }, busy); err != nil {
		s.fail(err) // no later batch may be written without these
		return s.Err()
	}
	s.buffers.retire(sealed)
	return nil
}
