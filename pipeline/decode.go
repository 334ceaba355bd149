package pipeline

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"
	"strings"
	"unsafe"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/format"
	"github.com/ingestd/ingestd/internal/registry"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/operators/dedup"
)

// largeChunk is more than a chunk of ordinary messages takes, raw or decoded. A few
// bytes can stand for a huge value, so a delivery ends with the message that passes it.
const largeChunk = 2 << 20

// weigh returns what so many bytes count for in the queue. A large message is
// copied whole at each step, in the store too, so fewer of them are let in.
func weigh(bytes int) int { return bytes + 3*max(0, bytes-largeChunk) }

// decode fills the delivery in from its chunk, or with drop from none of its messages.
func (d *delivery) decode(drop bool) {
	f, chunk, raw := d.feed, d.chunk, d.raw
	if d.chunk = nil; drop {
		chunk.Messages = nil
	}
	w := f.decoders.Get().(*decoder)
	w.decode(chunk, d)
	if max(raw, d.bytes) < largeChunk { // or it would keep buffers of that size
		f.decoders.Put(w)
	}
	if d.rest != nil {
		raw = 0
	} else if chunk.Release != nil {
		chunk.Release()
	}
	f.shard.queue.account(weigh(d.bytes) - weigh(raw))
	close(d.decoded)
}

// cutAt ends the delivery before one of its chunk's messages, and leaves the others to rest.
func (d *delivery) cutAt(chunk *source.Chunk, n int) {
	d.end.Offset, d.end.ResumeToken = chunk.Messages[n-1].Next, chunk.Messages[n-1].ResumeToken
	d.rest = &delivery{
		feed: d.feed, decoded: make(chan struct{}), routes: d.routes, raw: d.raw,
		chunk: &source.Chunk{Messages: chunk.Messages[n:], End: chunk.End, Release: chunk.Release},
	}
	if d.routeOf != nil {
		d.routeOf, d.rest.routeOf = d.routeOf[:n], d.routeOf[n:]
	}
	for i, err := range d.errs {
		if i >= n {
			d.rest.fault(i-n, err)
			delete(d.errs, i)
		}
	}
}

// decoder turns one feed's chunks into deliveries, one at a time.
type decoder struct {
	translator *registry.Translator // nil without a registry
	routes     map[*route]*routeDecoder
	// A delivery is built here, and then copied to memory of its exact size.
	messages   []message
	events     []event
	data       []byte
	versions   []byte
	identities []change.Identity
	// lastStream is the hash of streamName.
	streamName streamName
	lastStream uint64
	cells      []value.Cell
	local      []change.Event
}

type routeDecoder struct {
	*route
	decoder *format.Decoder
	hinter  *exec.Hinter
}

func (f *feed) newDecoder() *decoder {
	w := &decoder{routes: map[*route]*routeDecoder{}}
	if f.registry != nil {
		w.translator = f.registry.NewTranslator()
	}
	return w
}

func (w *decoder) of(r *route) *routeDecoder {
	if w.routes[r] == nil {
		w.routes[r] = &routeDecoder{route: r, decoder: format.New(r.format)}
		if r.plan != nil {
			w.routes[r].hinter = exec.NewHinter(r.plan)
		}
	}
	return w.routes[r]
}

func (w *decoder) decode(chunk *source.Chunk, d *delivery) {
	w.messages, w.events, w.data, w.versions = w.messages[:0], w.events[:0], w.data[:0], w.versions[:0]
	w.identities = w.identities[:0]
	f := d.feed
	var r *routeDecoder
	d.end = chunk.End
	for i := range chunk.Messages {
		if len(w.data) >= largeChunk {
			d.cutAt(chunk, i)
			break
		}
		m := &chunk.Messages[i]
		if r == nil || r.route != d.route(i) {
			r = w.of(d.route(i))
		}
		m.Partition = chunk.End.ID
		entry := message{offset: m.Offset, next: m.Next, line: m.Line, mark: m.ResumeToken, topic: d.name(m.Topic), tombstone: m.Value == nil}
		safe, err := w.message(d, r, m, &entry)
		if routing := d.faultOf(i); routing != nil {
			err = routing
		}
		skip := len(f.skips) > 0 && (f.skips[change.Origin{Topic: m.Topic, Partition: m.Partition, Offset: m.Offset}] ||
			f.skips[change.Origin{Topic: chunk.End.Topic, Partition: m.Partition, Offset: m.Offset}])
		if skip {
			err = skipped{err}
		}
		if err != nil {
			d.fault(i, err)
		}
		if f.config.DeadLetters && (!safe || err != nil) || skip {
			d.keepWhole(i, m)
		}
		entry.eventsEnd, entry.versionEnd = int32(len(w.events)), int32(len(w.versions))
		w.messages, d.time = append(w.messages, entry), m.Time
	}
	d.messages, d.events, d.versions, d.data = slices.Clone(w.messages), slices.Clone(w.events), bytes.Clone(w.versions), w.data
	if len(w.identities) > 0 {
		d.identities = append(make([]change.Identity, 0, len(w.messages)), w.identities...)[:len(w.messages)]
	}
	if len(w.data) < largeChunk { // or the decoder is not used again
		d.data = bytes.Clone(w.data)
	}
	d.bytes += int(unsafe.Sizeof(*d)) + cap(d.data) + cap(d.versions) + cap(d.identities)*int(unsafe.Sizeof(change.Identity{})) + cap(d.messages)*int(unsafe.Sizeof(message{})) +
		cap(d.events)*int(unsafe.Sizeof(event{})) + cap(d.parts)*int(unsafe.Sizeof(part{}))
}

// noResult is that of a message that could not be translated.
var noResult format.Result

// message adds a message's events, and reports whether they are sure to apply.
func (w *decoder) message(d *delivery, r *routeDecoder, m *change.Message, entry *message) (safe bool, err error) {
	result, plain := &noResult, m
	if w.translator != nil {
		plain, err = w.translator.Translate(m)
	}
	key := m.Key
	if err == nil {
		key = plain.Key // a framed one can be empty
		result, err = r.decoder.Decode(plain)
	}
	entry.table, entry.tombstone = d.name(result.Table), entry.tombstone || result.Tombstone
	entry.deletes, entry.noBefore = entry.tombstone || result.Delete, result.NoBefore
	if len(key) > 0 && (entry.deletes || r.dedup.Key == nil) {
		entry.keyHash = xxhash.Sum64(key) | 1
	}
	if r.format.Transactions {
		p, partErr := d.feed.partOf(m, result)
		if d.parts = append(d.parts, p); partErr != nil {
			return false, partErr
		}
	}
	c := d.feed.config
	switch {
	case c.SourceTable == "":
	case result.Table != "" && !d.takes(entry.table):
		return true, nil
	case result.Table == "" && len(result.Events) > 0 && !c.Takes(m.Topic):
		return false, errors.New("the message does not say which table it is of, so source_table cannot tell whether to take it")
	}
	switch {
	case r.plan == nil && entry.tombstone: // of a table that has had no row
		return true, nil
	case err != nil:
		return false, err
	case result.Truncate:
		if d.truncates == nil {
			d.truncates = map[int]bool{}
		}
		d.truncates[len(w.messages)] = true
	}
	w.identify(d.feed, r.route, m, result, entry)
	safe = !result.Truncate && !d.feed.awaitsTables
	events := result.Events
	if d.feed.whole.Cluster != nil && len(events) > 0 {
		if events, err = w.localise(d.feed, r, key, events); err != nil {
			return false, err
		}
	}
	for i := 0; i < len(events) && r.plan != nil; i++ {
		sure, err := w.addEvent(r, &events[i])
		if err != nil {
			return false, err
		}
		safe = safe && sure
	}
	return safe, nil
}

// identify notes what deduplication needs of a message.
func (w *decoder) identify(f *feed, r *route, m *change.Message, result *format.Result, entry *message) {
	version, id := &result.Version, &result.Identity
	entry.transaction, entry.source = id.Transaction, version.Source
	if version.Position != nil || version.Time != 0 {
		w.versions = dedup.AppendVersion(w.versions, version)
	}
	if version.Position == nil || !r.format.Ordered {
		return
	}
	name, scattered := streamName{topic: m.Topic, partition: m.Partition, source: version.Source}, false
	switch f.config.Source.Kind {
	case config.File: // the next file can begin with the end of the last
		name.topic = ""
	case config.Kafka:
		// A producer sends a message with no key to any partition. Only a run or a fine clock can tell its copies from equal rows.
		if scattered = len(m.Key) == 0 && !r.dedup.InRow && (id.Run != 0 || id.FineClock); scattered {
			name.partition = -1
		}
	}
	if r.dedup.Table != nil {
		name.table = r.dedup.Table.ID
	}
	if name != w.streamName || w.lastStream == 0 {
		w.streamName, w.lastStream = name, name.hash()
		w.streamName.topic = strings.Clone(name.topic)
	}
	entry.stream, entry.scattered = w.lastStream, scattered
	if !id.Known() {
		return
	}
	for len(w.identities) < len(w.messages) {
		w.identities = append(w.identities, change.Identity{})
	}
	w.identities = append(w.identities, *id)
}

// streamName names the events of one source for one table, in one partition.
type streamName struct {
	topic         string
	partition     int32
	source, table uint32
}

func (n streamName) hash() uint64 {
	var b []byte
	for _, number := range [...]uint32{n.table, n.source, uint32(n.partition)} {
		b = binary.LittleEndian.AppendUint32(b, number)
	}
	return xxhash.Sum64(append(b, n.topic...))
}

func (w *decoder) addEvent(r *routeDecoder, e *change.Event) (safe bool, err error) {
	hint, start := r.hinter.Hint(e), len(w.data)
	packed := event{op: e.Op, partial: e.Partial, snapshot: e.Snapshot, whole: hint.Whole}
	add := func(piece int, b []byte) {
		w.data = append(w.data, b...)
		packed.ends[piece] = uint32(len(w.data))
	}
	if r.plan.Sought == nil || r.format.Key == nil {
		e.Moved = nil // only the default rule knows which stored row that is
	}
	add(pieceRow, e.Row)
	add(pieceBefore, e.Before)
	add(pieceMeta, e.Meta)
	add(pieceMoved, e.Moved)
	add(pieceKeyRow, e.KeyRow)
	spec := &r.dedup
	byColumn := spec.Key != nil && spec.Column != dedup.BySource
	inRecord := spec.Key != nil && !spec.InRow
	if byColumn || inRecord {
		w.cells = e.Row.Cells(w.cells[:0])
	}
	if byColumn {
		w.data = spec.AppendValue(w.data, e.Op, w.cells)
	}
	add(pieceOrder, nil)
	add(pieceKeys, hint.Keys)
	if inRecord {
		if w.data, err = spec.AppendRecordKey(w.data, w.cells); err != nil {
			w.data = w.data[:start]
			return false, err
		}
	}
	add(pieceMarker, nil)
	w.events = append(w.events, packed)
	return hint.Safe, nil
}

// takes reports whether source_table lets in one of the delivery's names.
func (d *delivery) takes(name uint16) bool {
	for len(d.taken) <= int(name) {
		d.taken = append(d.taken, d.feed.config.Takes(d.names[len(d.taken)]))
	}
	return d.taken[name]
}

func (d *delivery) keepWhole(i int, m *change.Message) {
	if d.feed.config.Mirror.Excludes() { // there is no telling where in a bad message an excluded value stands
		m = new(change.Message)
	}
	kept := &change.Message{Key: bytes.Clone(m.Key), Value: bytes.Clone(m.Value)}
	d.bytes += int(unsafe.Sizeof(*kept)) + len(m.Key) + len(m.Value)
	for _, h := range m.Headers {
		kept.Headers = append(kept.Headers, change.Header{Name: strings.Clone(h.Name), Value: bytes.Clone(h.Value)})
		d.bytes += int(unsafe.Sizeof(h)) + len(h.Name) + len(h.Value)
	}
	if d.whole == nil {
		d.whole = map[int]*change.Message{}
	}
	d.whole[i] = kept
}

// skipped is the error of a message that the operator has set aside, with any error of its own.
type skipped struct{ cause error }

const skippedText = "skipped by the operator"

func (s skipped) Error() string {
	if s.cause == nil {
		return skippedText
	}
	return skippedText + ": " + s.cause.Error()
}
