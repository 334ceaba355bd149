package pipeline

import (
	"slices"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/operators/dedup"
)

// delivery is a decoded chunk on its way to the applier, or the end of a feed.
// Its long lists hold no pointers, so the garbage collector has nothing to trace.
type delivery struct {
	feed    *feed
	decoded chan struct{} // closed when the rest is filled in

	// chunk is there until it is decoded, and counts against the queue by its raw size.
	chunk *source.Chunk
	raw   int
	// rest has what is left of a chunk that grew too much in decoding. The applier decodes it in its turn.
	rest *delivery

	messages   []message
	events     []event
	data       []byte
	identities []change.Identity // one for each message, or none if none needs the history
	versions   []byte            // the messages', one after another
	names      []string          // of topics and source tables
	taken      []bool            // what takes has said of the first names
	// routeOf picks each message's route. It is nil if all take the first.
	routes  []*route
	routeOf []uint16
	// parts has one for each message, if the pipeline follows transactions.
	parts []part
	// By their numbers: the messages that may yet become dead letters, those that
	// could not be decoded, and the truncates.
	whole     map[int]*change.Message
	errs      map[int]error
	truncates map[int]bool

	// relayed is set where the messages up to end went to an exchange.
	relayed *relayed

	end   change.Position
	time  int64 // the broker's, of the last message
	bytes int

	// reached, unless nil, makes it no more than a place in the queue. The applier closes it.
	reached chan struct{}

	// last marks the feed's end: its bounded source is exhausted, or it was interrupted, or it failed with err.
	last, exhausted, interrupted bool
	err                          error

	applied int // how many of the messages the applier is done with
}

// message is what the applier needs of a message, besides its events.
type message struct {
	offset, next, line                      int64
	mark                                    uint64
	keyHash                                 uint64 // zero if it has no key
	stream                                  uint64
	transaction, source                     uint32
	eventsEnd, versionEnd                   int32
	topic, table                            uint16
	tombstone, deletes, scattered, noBefore bool
}

// The pieces of an event, in the order that they lie in its delivery's data.
const (
	pieceRow = iota
	pieceBefore
	pieceMeta
	pieceMoved
	pieceKeyRow
	pieceOrder  // the value of the column that orders events
	pieceKeys   // of its hint
	pieceMarker // the key of its version record, unless its row holds the version
	pieces
)

// event is an event and its hint. Its bytes start at the end of the event before.
type event struct {
	ends                     [pieces]uint32
	op                       change.Op
	partial, snapshot, whole bool
}

func (d *delivery) eventsBefore(message int) int {
	if message == 0 {
		return 0
	}
	return int(d.messages[message-1].eventsEnd)
}

func (d *delivery) route(message int) *route {
	if d.routeOf == nil {
		return d.routes[0]
	}
	return d.routes[d.routeOf[message]]
}

func (d *delivery) fault(message int, err error) {
	if d.errs == nil {
		d.errs = map[int]error{}
	}
	d.errs[message] = err
}

func (d *delivery) faultOf(message int) error {
	if d.errs == nil {
		return nil
	}
	return d.errs[message]
}

// version returns a message's encoded version.
func (d *delivery) version(message int) []byte {
	var start int32
	if message > 0 {
		start = d.messages[message-1].versionEnd
	}
	return d.versions[start:d.messages[message].versionEnd]
}

// event reads an event and the start of its version check, and returns its hint.
func (d *delivery) event(i int, into *change.Event, check *dedup.Check) (hint exec.Hint) {
	var start uint32
	if i > 0 {
		start = d.events[i-1].ends[pieces-1]
	}
	e := &d.events[i]
	piece := func(n int) (b []byte) {
		if end := e.ends[n]; end > start {
			b, start = d.data[start:end:end], end
		}
		return b
	}
	into.Op, into.Partial, into.Snapshot = e.op, e.partial, e.snapshot
	into.Row, into.Before, into.Meta, into.Moved = piece(pieceRow), piece(pieceBefore), piece(pieceMeta), piece(pieceMoved)
	into.KeyRow = piece(pieceKeyRow)
	check.Value = piece(pieceOrder)
	hint = exec.Hint{Keys: piece(pieceKeys), Whole: e.whole}
	check.RecordKey = piece(pieceMarker)
	return hint
}

// appendKeys appends the keys that the next n messages are likely to look up: those of one route, or with nil of all.
func (d *delivery) appendKeys(keys [][]byte, n int, only *route, versions *dedup.Stage) [][]byte {
	for i := d.applied; i < min(d.applied+n, len(d.messages)); i++ {
		if only != nil && d.route(i) != only {
			continue
		}
		for j := d.eventsBefore(i); j < int(d.messages[i].eventsEnd); j++ {
			ends := &d.events[j].ends
			for rest := d.data[ends[pieceKeys-1]:ends[pieceKeys]]; len(rest) > 0; {
				var key []byte
				key, rest = exec.CutKey(rest)
				keys = append(keys, key)
			}
			if key := d.data[ends[pieceKeys]:ends[pieceMarker]]; len(key) > 0 {
				keys = append(keys, key)
			} else if only != nil && only.dedup.InRow && d.events[j].op == change.Insert { // any other nearly always finds its row
				keys = versions.AppendLikelyRecord(keys, &only.dedup, keys[len(keys)-1])
			}
		}
	}
	return keys
}

func (d *delivery) name(s string) uint16 {
	i := slices.Index(d.names, s)
	if i < 0 {
		i, d.names = len(d.names), append(d.names, s)
	}
	return uint16(i)
}
