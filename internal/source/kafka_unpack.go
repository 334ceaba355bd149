package source

import (
	"encoding/binary"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/ingestd/ingestd/internal/change"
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

// Where the fields of a batch's header begin. The formats before version 2 have
// the first three in the same places, and their offset is the last message's.
const (
	batchLengthAt    = 8
	batchEpochAt     = 12 // the length counts from here
	batchVersionAt   = 16
	batchLastDeltaAt = 23
	batchMaxTimeAt   = 35
	batchRecordsAt   = 57
	batchHeaderBytes = 61
)

// epochToken is the resume token of a position that follows a batch of a leader
// epoch. It is the epoch plus one, so that an unknown epoch (-1) gives no token.
func epochToken(epoch int32) uint64 { return uint64(max(int64(epoch)+1, 0)) }

func tokenEpoch(token uint64) int32 { return int32(token - 1) }

// batchHeader is what can be learned of a batch without decompressing it.
type batchHeader struct {
	size int   // zero if the batch is cut short, as the last of a response may be
	next int64 // the offset after the batch
	// The rest is zero before version 2.
	token   uint64
	records int
	// dense is the offset from which the batch has no gaps: its base offset, or next
	// if compaction has removed some of its records.
	dense   int64
	maxTime int64
}

// readBatchHeader parses the batch at the start of b. ok is false if it is damaged.
func readBatchHeader(b []byte) (h batchHeader, ok bool) {
	if len(b) <= batchVersionAt {
		return h, true
	}
	size := batchEpochAt + int64(int32(binary.BigEndian.Uint32(b[batchLengthAt:])))
	current := b[batchVersionAt] >= 2
	if size <= batchVersionAt+1 || current && size < batchHeaderBytes {
		return h, false
	}
	if size > int64(len(b)) {
		return h, true
	}
	h = batchHeader{size: int(size), next: int64(binary.BigEndian.Uint64(b)) + 1}
	if current {
		h.next += int64(int32(binary.BigEndian.Uint32(b[batchLastDeltaAt:])))
		h.records = int(binary.BigEndian.Uint32(b[batchRecordsAt:]))
		h.token = epochToken(int32(binary.BigEndian.Uint32(b[batchEpochAt:])))
		h.maxTime = int64(binary.BigEndian.Uint64(b[batchMaxTimeAt:]))
		if h.dense = int64(binary.BigEndian.Uint64(b)); h.dense+int64(h.records) < h.next {
			h.dense = h.next
		}
	}
	return h, h.next > 0
}

// fetchedRun is whole batches of one partition, still compressed.
type fetchedRun struct {
	from, to change.Position
	batches  []byte
	aborted  []kmsg.FetchResponseTopicPartitionAbortedTransaction
	// gap is the first place where compaction has removed records, or nil.
	gap *kafkaGap
	// newest is the latest time of a batch that is not in the future, or zero.
	newest int64
}

// kafkaGap is an offset at which a run lacks records. newest is fetchedRun.newest
// of the batches before it.
type kafkaGap struct{ offset, newest int64 }

// newFetchedRun takes the whole batches of a response that begin before limit.
// The position after them comes from their headers, so it passes transaction markers,
// aborted records and what compaction has removed. With an error, the run holds
// the batches before the damage.
func newFetchedRun(from change.Position, limit int64, rp *kmsg.FetchResponseTopicPartition) (fetchedRun, error) {
	run := fetchedRun{from: from, to: from, aborted: rp.AbortedTransactions}
	now := time.Now().UnixMilli()
	for run.to.Offset < limit {
		rest := rp.RecordBatches[len(run.batches):]
		h, ok := readBatchHeader(rest)
		if !ok {
			return run, permanentf("topic %q partition %d: the batch at offset %d has a damaged header", from.Topic, from.ID, run.to.Offset)
		}
		if h.size == 0 {
			break
		}
		if h.dense > run.to.Offset && run.gap == nil {
			run.gap = &kafkaGap{run.to.Offset, run.newest}
		}
		if int64(binary.BigEndian.Uint64(rest)) >= limit {
			// The rest was compacted away, and with it the epoch just before limit.
			run.to.Offset, run.to.ResumeToken = limit, 0
			break
		}
		run.batches = rp.RecordBatches[:len(run.batches)+h.size]
		if h.next > run.to.Offset {
			run.to.Offset, run.to.ResumeToken = h.next, h.token
		}
		if h.maxTime <= now {
			run.newest = max(run.newest, h.maxTime)
		}
	}
	return run, nil
}

// byteScratch and recordScratch are the pools that franz-go decodes a batch
// into. One batch is decoded at a time and copied out before the next, so they
// hand out the same memory again and again and need nothing put back.
type (
	byteScratch   struct{ bytes []byte }
	recordScratch struct{ records []kgo.Record }
)

func (s *byteScratch) GetDecompressBytes([]byte, kgo.CompressionCodecType) []byte { return s.bytes }

func (s *byteScratch) PutDecompressBytes([]byte) {}

// expect makes room for batches of a size. The slack lets a decompressor find
// the end of its input without growing.
func (s *byteScratch) expect(size int) {
	const slack = 1 << 10
	if want := size + size/4 + slack; cap(s.bytes) < size+slack && want <= keptScratchBytes {
		s.bytes = make([]byte, 0, want)
	}
}

func (s *recordScratch) GetRecords(n int) []kgo.Record {
	if n > keptScratchRecords {
		return nil
	}
	s.records = slices.Grow(s.records[:0], n)
	return s.records[:n:n]
}

func (s *recordScratch) PutRecords([]kgo.Record) {}

// batchDecoder turns one run at a time into chunks.
type batchDecoder struct {
	limit         int
	decompressor  kgo.Decompressor
	byteScratch   byteScratch
	recordScratch recordScratch

	busy    bool          // whether run has more to return
	run     fetchedRun    // from advances and batches shrinks as it is decoded
	records []*kgo.Record // what is left of the batch in scratch
	// growth is the last batch's compression ratio, as a guess at the next ones.
	growth int
	err    error
}

func (u *batchDecoder) begin(run fetchedRun) {
	u.run, u.busy = run, true
}

// next returns the run's next chunk, and clears busy with the last.
func (u *batchDecoder) next() (*Chunk, error) {
	var buf *buffer
	pos := &u.run.from
	for u.err == nil && (len(u.records) > 0 || len(u.run.batches) > 0) {
		if len(u.records) == 0 {
			u.err = u.decodeBatch()
			continue
		}
		rec := u.records[0]
		if !rec.Attrs.IsControl() {
			size := recordSize(rec)
			if buf == nil {
				buf = newBuffer(max(size, u.guessSize()))
			} else if !buf.fits(size) {
				return buf.chunk(*pos), nil
			}
			buf.addRecord(rec)
		}
		pos.Offset, pos.ResumeToken = rec.Offset+1, epochToken(rec.LeaderEpoch)
		u.records = u.records[1:]
	}
	if u.err != nil {
		if buf == nil {
			return nil, u.err
		}
		// The messages before the damage go first. The next call returns the error.
		return buf.chunk(*pos), nil
	}
	end := u.run.to
	u.run = fetchedRun{}
	u.records = nil
	u.busy = false
	if buf == nil {
		return emptyChunk(end), nil
	}
	return buf.chunk(end), nil
}

// guessSize estimates the bytes of the next chunk.
func (u *batchDecoder) guessSize() int {
	size := len(u.run.batches) * u.growth
	for _, rec := range u.records {
		if size += recordSize(rec); size >= chunkBytes {
			break
		}
	}
	return min(size, chunkBytes)
}

// decodeBatch expands the run's first batch into records, without aborted ones.
func (u *batchDecoder) decodeBatch() error {
	h, _ := readBatchHeader(u.run.batches) // newFetchedRun has checked it
	pos := u.run.from
	if h.records > u.limit/recordBytes {
		return u.errTooLarge()
	}
	expanded := 0
	fp, next := kgo.ProcessFetchPartition(
		kgo.ProcessFetchPartitionOpts{
			KeepControlRecords: true,
			Offset:             pos.Offset,
			IsolationLevel:     kgo.ReadCommitted(),
			Topic:              pos.Topic,
			Partition:          pos.ID,
			Pools:              []kgo.Pool{&u.recordScratch},
		},
		&kmsg.FetchResponseTopicPartition{Partition: pos.ID, RecordBatches: u.run.batches[:h.size], AbortedTransactions: u.run.aborted},
		u.decompressor,
		func(m kgo.FetchBatchMetrics) { expanded = m.UncompressedBytes },
	)
	switch {
	case errors.As(fp.Err, new(*kgo.ErrDecompressTooLarge)):
		return u.errTooLarge()
	case fp.Err != nil:
		return permanentf("topic %q partition %d: the batch at offset %d is damaged: %w", pos.Topic, pos.ID, pos.Offset, fp.Err)
	case next != max(h.next, pos.Offset):
		return permanentf("topic %q partition %d: the batch at offset %d is damaged: its records do not match its header", pos.Topic, pos.ID, pos.Offset)
	}
	u.records, u.run.batches, u.growth = fp.Records, u.run.batches[h.size:], expanded/h.size+1
	u.byteScratch.expect(expanded)
	for _, rec := range fp.Records {
		if rec.Attrs.IsControl() {
			u.endTransaction(rec)
		}
	}
	return nil
}

func (u *batchDecoder) errTooLarge() error {
	pos := u.run.from
	return permanentf("topic %q partition %d: the batch at offset %d expands to more than the limit of %d MiB; raise `memory` in the configuration, and restart",
		pos.Topic, pos.ID, pos.Offset, u.limit>>20)
}

// endTransaction forgets the aborted transaction, if any, that a marker ends, so
// that the same producer's later ones are kept.
func (u *batchDecoder) endTransaction(marker *kgo.Record) {
	u.run.aborted = slices.DeleteFunc(u.run.aborted, func(t kmsg.FetchResponseTopicPartitionAbortedTransaction) bool {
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
