package source

import (
	"errors"
	"math"
	"slices"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/recycle"
)

const (
	// defaultBatchBytes is the default of Options.BatchBytes.
	defaultBatchBytes = 128 << 20
	// recordBytes is about what a record takes once it is decoded, besides its content.
	recordBytes = 320
	// Scratch space that a rare batch has grown past these is not kept.
	keptScratchBytes   = 8 << 20
	keptScratchRecords = 32 << 10

	noLimit int64 = math.MaxInt64
)

// scratch is the memory that franz-go decodes a batch into. One batch is decoded at a time and copied out before the next,
// so it hands out the same memory again and again and needs nothing put back. Readers hold one only within a batch.
type scratch struct {
	bytes   []byte
	records []kgo.Record
	// used is how many records have been handed out since the last release.
	used int
}

var scratchPool = recycle.NewPool[scratch](2)

func (s *scratch) release() {
	const usualBytes = 4 << 20 // a producer's batch is rarely over 1 MB
	clear(s.records[:s.used])  // they point into the batch
	s.used = 0
	if cap(s.bytes)+cap(s.records)*recordBytes > usualBytes {
		scratchPool.PutBriefly(s)
	} else {
		scratchPool.Put(s)
	}
}

// expect makes room for batches of a size. The slack lets a decompressor find
// the end of its input without growing.
func (s *scratch) expect(size int) {
	const slack = 1 << 10
	if want := size + size/4 + slack; cap(s.bytes) < size+slack && want <= keptScratchBytes {
		s.bytes = make([]byte, 0, want)
	}
}

func (s *scratch) GetRecords(n int) []kgo.Record {
	if n > keptScratchRecords {
		return nil
	}
	s.records = slices.Grow(s.records[:0], n)
	s.used = max(s.used, n)
	return s.records[:n:n]
}

func (s *scratch) PutRecords([]kgo.Record) {}

// scratchBytes gives a client's decompressor the bytes of whichever scratch a decoder holds.
type scratchBytes struct{ *batchDecoder }

func (s scratchBytes) GetDecompressBytes([]byte, kgo.CompressionCodecType) []byte {
	return s.scratch.bytes
}

func (scratchBytes) PutDecompressBytes([]byte) {}

// batchDecoder turns one run at a time into chunks.
type batchDecoder struct {
	limit        int
	decompressor kgo.Decompressor
	// scratch is nil between chunks, unless records is not empty.
	scratch *scratch

	busy    bool          // whether run has more to return
	run     fetchedRun    // from advances and batches shrinks as it is decoded
	records []*kgo.Record // what is left of the batch in scratch
	// expanded is the last batch's size and growth its compression ratio, as a guess at the next ones.
	expanded, growth int
	err              error
}

func (d *batchDecoder) begin(run fetchedRun) {
	d.run = run
	d.busy = true
}

// startsBatch reports whether the next chunk begins by decompressing.
func (d *batchDecoder) startsBatch() bool { return len(d.records) == 0 && len(d.run.batches) > 0 }

// inBatch reports whether a decompressed batch has records left.
func (d *batchDecoder) inBatch() bool { return len(d.records) > 0 }

// inHugeBatch reports whether the next chunk is of a batch that is too large to be taken all at once.
func (d *batchDecoder) inHugeBatch() bool { return len(d.records) > 0 && d.expanded > keptScratchBytes }

// next returns the run's next chunk, and clears busy with the last.
func (d *batchDecoder) next() (*Chunk, error) {
	if d.scratch == nil {
		d.scratch = scratchPool.Get()
	}
	chunk, err := d.fill()
	if len(d.records) == 0 {
		d.records = nil
		d.scratch.release()
		d.scratch = nil
	}
	return chunk, err
}

func (d *batchDecoder) fill() (*Chunk, error) {
	var buf *buffer
	pos := &d.run.from
	for d.err == nil && (len(d.records) > 0 || len(d.run.batches) > 0) {
		if len(d.records) == 0 {
			if buf != nil && !buf.fits(d.expanded) { // so that the chunk ends with its batch
				return buf.chunk(*pos), nil
			}
			d.err = d.decodeBatch()
			continue
		}
		rec := d.records[0]
		if !rec.Attrs.IsControl() {
			size := recordSize(rec)
			if buf == nil {
				buf = newBuffer(max(size, d.guessSize()))
			} else if !buf.fits(size) {
				return buf.chunk(*pos), nil
			}
			buf.addRecord(rec)
		}
		pos.Offset, pos.ResumeToken = rec.Offset+1, epochToken(rec.LeaderEpoch)
		d.records = d.records[1:]
	}
	if d.err != nil {
		if buf == nil {
			return nil, d.err
		}
		// The messages before the damage go first. The next call returns the error.
		return buf.chunk(*pos), nil
	}
	end := d.run.to
	d.run = fetchedRun{}
	d.records = nil
	d.busy = false
	if buf == nil {
		return emptyChunk(end), nil
	}
	return buf.chunk(end), nil
}

// guessSize estimates the bytes of the next chunk.
func (d *batchDecoder) guessSize() int {
	size := len(d.run.batches) * d.growth
	for _, rec := range d.records {
		size += recordSize(rec)
		if size >= chunkBytes {
			break
		}
	}
	return min(size, chunkBytes)
}

// decodeBatch expands the run's first batch into records, without aborted ones.
func (d *batchDecoder) decodeBatch() error {
	h, _ := readBatchHeader(d.run.batches) // newFetchedRun has checked it
	pos := d.run.from
	if h.records > d.limit/recordBytes {
		return d.errTooLarge()
	}
	fp, next := kgo.ProcessFetchPartition(
		kgo.ProcessFetchPartitionOpts{
			KeepControlRecords: true,
			Offset:             pos.Offset,
			IsolationLevel:     kgo.ReadCommitted(),
			Topic:              pos.Topic,
			Partition:          pos.ID,
			Pools:              []kgo.Pool{d.scratch},
		},
		&kmsg.FetchResponseTopicPartition{Partition: pos.ID, RecordBatches: d.run.batches[:h.size], AbortedTransactions: d.run.aborted},
		d.decompressor,
		func(m kgo.FetchBatchMetrics) { d.expanded = m.UncompressedBytes },
	)
	switch {
	case errors.As(fp.Err, new(*kgo.ErrDecompressTooLarge)):
		return d.errTooLarge()
	case fp.Err != nil:
		return permanentf("topic %q partition %d: the batch at offset %d is damaged: %w", pos.Topic, pos.ID, pos.Offset, fp.Err)
	case next != max(h.next, pos.Offset):
		return permanentf("topic %q partition %d: the batch at offset %d is damaged: its records do not match its header", pos.Topic, pos.ID, pos.Offset)
	}
	d.records = fp.Records
	d.run.batches = d.run.batches[h.size:]
	d.growth = d.expanded/h.size + 1
	d.scratch.expect(d.expanded)
	for _, rec := range fp.Records {
		if rec.Attrs.IsControl() {
			d.endTransaction(rec)
		}
	}
	return nil
}

func (d *batchDecoder) errTooLarge() error {
	pos := d.run.from
	return permanentf("topic %q partition %d: the batch at offset %d expands to more than the limit of %d MiB; raise `memory` in the configuration, and restart",
		pos.Topic, pos.ID, pos.Offset, d.limit>>20)
}

// endTransaction forgets the aborted transaction, if any, that a marker ends, so
// that the same producer's later ones are kept.
func (d *batchDecoder) endTransaction(marker *kgo.Record) {
	d.run.aborted = slices.DeleteFunc(d.run.aborted, func(t kmsg.FetchResponseTopicPartitionAbortedTransaction) bool {
		return t.ProducerID == marker.ProducerID && t.FirstOffset <= marker.Offset
	})
}

func recordSize(rec *kgo.Record) int {
	size := len(rec.Key) + len(rec.Value)
	for _, h := range rec.Headers {
		size += len(h.Value)
	}
	return size
}

func (b *buffer) addRecord(rec *kgo.Record) {
	var headers []change.Header
	if len(rec.Headers) > 0 {
		start := len(b.headers)
		for _, h := range rec.Headers {
			b.headers = append(b.headers, change.Header{Name: h.Key, Value: b.keep(h.Value)})
		}
		headers = slices.Clip(b.headers[start:])
	}
	b.messages = append(b.messages, change.Message{
		Topic:       rec.Topic,
		Key:         b.keep(rec.Key),
		Value:       b.keep(rec.Value),
		Headers:     headers,
		Offset:      rec.Offset,
		Next:        rec.Offset + 1,
		ResumeToken: epochToken(rec.LeaderEpoch),
		Time:        max(rec.Timestamp.UnixMilli(), 0),
	})
}
