package sequence

import (
	"iter"
	"slices"
	"time"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/spill"
	"github.com/ingestd/ingestd/pipeline/internal/decode"
)

// buffer is the batches of a partition that wait, in order. It is never empty.
type buffer struct {
	partition change.Partition
	batches   []*held
	// head is the first message that has not been applied, which is in the first batch.
	head place
	// bytes is the memory of the batches that are not on disk.
	bytes int
	state bufferState
	// awaited is the source transaction that its first message is known to wait for, or zero.
	awaited uint64
	// needed says that the incomplete source transaction may have more messages in this partition.
	needed bool
	search search
	// lastProgress is when one of its messages was last applied, or its wait was given up.
	lastProgress time.Time
	// ends are the source's end offsets at the time when its wait passed the Timeout, or nil.
	ends map[change.Partition]int64
}

// place is a message in a buffer, by the number of its batch among all that the buffer has had, and its number in that.
type place struct{ batch, message int }

func (p place) precedes(other place) bool {
	return p.batch < other.batch || p.batch == other.batch && p.message < other.message
}

// held is a batch in a buffer. It is in memory, on disk, or both.
type held struct {
	decode.Summary
	batch  *decode.Batch
	stored *decode.Stored
	file   *batchFile
	// hasEnd says that one of its messages ends a source transaction.
	hasEnd bool
}

// batchFile is a temporary file of batches, and counts those that are still buffered.
type batchFile struct {
	*spill.File
	batches, bytes int
}

// fileBytes is the size from which a file takes no more batches, so that a run of large transactions gives its space back.
const fileBytes = 256 << 20

// at returns a batch by its number.
func (b *buffer) at(batch int) *held { return b.batches[batch-b.head.batch] }

// load returns the batch, without keeping it in memory.
func (h *held) load() (*decode.Batch, error) {
	if h.batch != nil {
		return h.batch, nil
	}
	return h.stored.Load()
}

func (h *held) parts() ([]decode.Part, error) {
	if h.batch != nil {
		return h.batch.Parts, nil
	}
	return h.stored.Parts()
}

// first returns the first batch, which stays in memory from now on.
func (b *buffer) first() (batch *decode.Batch, err error) {
	h := b.batches[0]
	if h.batch == nil {
		if h.batch, err = h.load(); err != nil {
			return nil, err
		}
		b.bytes += h.batch.Bytes
	}
	return h.batch, nil
}

// scan visits the parts from a place on, until visit returns false. It returns the place of that part, or the buffer's end.
func (b *buffer) scan(from place, visit func(place, decode.Part) (bool, error)) (place, error) {
	if from.precedes(b.head) {
		from = b.head
	}
	for at := from; ; at = (place{batch: at.batch + 1}) {
		if at.batch == b.head.batch+len(b.batches) {
			return at, nil
		}
		parts, err := b.at(at.batch).parts()
		if err != nil {
			return at, err
		}
		for ; at.message < len(parts); at.message++ {
			if more, err := visit(at, parts[at.message]); !more || err != nil {
				return at, err
			}
		}
	}
}

// pop removes a buffer's first batch, and the buffer if that was its last.
func (s *Sequencer) pop(b *buffer) {
	h := b.batches[0]
	if h.batch != nil {
		b.bytes -= h.batch.Bytes
	}
	s.release(h)
	b.batches[0] = nil
	b.batches = b.batches[1:]
	b.head = place{batch: b.head.batch + 1}
	if len(b.batches) == 0 {
		delete(s.byPartition, b.partition)
		s.buffers = slices.DeleteFunc(s.buffers, func(other *buffer) bool { return other == b })
	}
}

// release gives up a batch's place on disk.
func (s *Sequencer) release(h *held) {
	if h.file == nil {
		return
	}
	h.file.batches--
	if h.file.batches == 0 {
		h.file.Close()
		if s.file == h.file {
			s.file = nil
		}
	}
}

// Spill moves batches to disk while those that the incomplete source transaction needs hold more than a limit. Backpressure bounds the others.
func (s *Sequencer) Spill(space *spill.Space, limit int) error {
	total := 0
	for _, b := range s.buffers {
		if b.needed {
			total += b.bytes
		}
	}
	if total <= limit {
		return nil
	}
	for _, b := range s.buffers {
		// Those that are on disk already come before those that are not, apart from the first.
		for i := len(b.batches) - 1; b.needed && i > 0 && b.batches[i].batch != nil; i-- {
			bytes := b.batches[i].batch.Bytes
			if err := s.store(space, b.batches[i]); err != nil {
				return err
			}
			b.bytes -= bytes
		}
	}
	return nil
}

func (s *Sequencer) store(space *spill.Space, h *held) error {
	if s.file == nil || s.file.bytes >= fileBytes {
		file, err := space.Create()
		if err != nil {
			return err
		}
		s.file = &batchFile{File: file}
	}
	stored, err := h.batch.Store(s.file.File)
	h.file = s.file
	h.file.batches++
	if err != nil {
		s.release(h)
		h.file = nil
		return err
	}
	h.file.bytes += h.batch.Bytes
	h.stored = stored
	h.batch = nil
	return nil
}

// Following yields the buffered batches that come after one in its partition, or an error.
func (s *Sequencer) Following(batch *decode.Batch) iter.Seq2[*decode.Batch, error] {
	return func(yield func(*decode.Batch, error) bool) {
		b := s.byPartition[batch.End.Partition]
		if b == nil {
			return
		}
		own := batch.Summary()
		for _, h := range b.batches[slices.IndexFunc(b.batches, func(h *held) bool { return h.Summary == own })+1:] {
			if next, err := h.load(); !yield(next, err) || err != nil {
				return
			}
		}
	}
}
