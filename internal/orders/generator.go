package orders

import (
	"math/rand/v2"
	"strconv"
)

// Mix gives the relative weights of the operations. While no row is live,
// every event is an insert.
type Mix struct {
	Inserts, Updates, Deletes uint
}

var (
	// Standard is the mix of the benchmark.
	Standard = Mix{Inserts: 35, Updates: 61, Deletes: 4}
	// Snapshot is the mix of a table's first copy.
	Snapshot = Mix{Inserts: 1}
)

// Options choose a stream of events. Equal options give equal streams.
type Options struct {
	Seed uint64
	// Mix is [Standard] if left out.
	Mix Mix
	// Tombstones makes a tombstone follow each delete, as Debezium does on
	// Kafka. It does not alter the other events.
	Tombstones bool
	// RisingKeys numbers the orders from 1, as a sequence would, where they are
	// otherwise scattered. It alters nothing else.
	RisingKeys bool
	// HotRows, unless zero, is how many rows take nine updates in ten.
	HotRows int
}

// CustomerCount is the highest customer_id. The lowest is 1.
const CustomerCount = 100_000

const (
	idBits = 52
	// firstMicros is the start of 2026, where the source's clock begins.
	firstMicros = 1_767_225_600_000_000
)

var (
	statuses   = [...]string{"pending", "paid", "packed", "shipped", "delivered", "returned"}
	currencies = [...]string{"USD", "EUR", "GBP", "JPY"}
)

// Generator makes an endless stream of events. It holds the live rows, about
// 150 bytes each, and is not safe for concurrent use.
type Generator struct {
	opts Options
	rng  *rand.Rand
	live []Row
	// serial is the number that the newest id was made from.
	serial uint64
	at     position
	// tombstone is the next event, if it has a key.
	tombstone Event
}

// position is where the source database stands. Each change is a transaction
// of its own.
type position struct {
	micros, txID, lastLSN, lsn int64
}

// NewGenerator returns a generator whose table is empty.
func NewGenerator(opts Options) *Generator {
	if opts.Mix == (Mix{}) {
		opts.Mix = Standard
	}
	rng := rand.New(rand.NewPCG(opts.Seed, 0))
	serial := rng.Uint64()
	if opts.RisingKeys {
		serial = 0
	}
	return &Generator{
		opts:   opts,
		rng:    rng,
		serial: serial,
		at:     position{micros: firstMicros, txID: 1_000_000, lsn: 1 << 30},
	}
}

// Next returns the next event.
func (g *Generator) Next() Event {
	if e := g.tombstone; e.Key != nil {
		g.tombstone = Event{}
		return e
	}
	g.at = position{
		micros:  g.at.micros + 1 + g.rng.Int64N(2000),
		txID:    g.at.txID + 1,
		lastLSN: g.at.lsn,
		lsn:     g.at.lsn + 8*(24+g.rng.Int64N(32)),
	}
	mix := g.opts.Mix
	n := g.rng.UintN(mix.Inserts + mix.Updates + mix.Deletes)
	switch {
	case n < mix.Inserts || len(g.live) == 0:
		return g.insert()
	case n < mix.Inserts+mix.Updates:
		return g.update()
	default:
		return g.delete()
	}
}

// Rows returns the source's table as it stands. It is valid until the next event.
func (g *Generator) Rows() []Row { return g.live }

func (g *Generator) insert() Event {
	row := Row{
		ID:         g.newID(),
		CustomerID: 1 + g.rng.Int64N(CustomerCount),
		Status:     statuses[g.rng.IntN(len(statuses))],
		TotalCents: g.total(),
		Currency:   currencies[g.rng.IntN(len(currencies))],
		Note:       g.note(),
		CreatedAt:  g.at.micros,
		UpdatedAt:  g.at.micros,
	}
	g.live = append(g.live, row)
	return g.event(Insert, row, nil, &row)
}

// update sets either the status, which is indexed, or the total, which is
// not. The status is drawn afresh, so one time in six it stays what it was.
func (g *Generator) update() Event {
	among := len(g.live)
	if g.opts.HotRows > 0 && g.rng.IntN(10) > 0 {
		among = min(among, g.opts.HotRows)
	}
	row := &g.live[g.rng.IntN(among)]
	before := *row
	if g.rng.IntN(2) == 0 {
		row.Status = statuses[g.rng.IntN(len(statuses))]
	} else {
		row.TotalCents = g.total()
	}
	row.UpdatedAt = g.at.micros
	e := g.event(Update, *row, &before, row)
	e.Before = before
	return e
}

func (g *Generator) delete() Event {
	last := len(g.live) - 1
	i := g.rng.IntN(len(g.live))
	row := g.live[i]
	g.live[i] = g.live[last]
	g.live = g.live[:last]
	e := g.event(Delete, row, &row, nil)
	if g.opts.Tombstones {
		g.tombstone = Event{Op: Tombstone, Row: row, Key: e.Key}
	}
	return e
}

func (g *Generator) newID() int64 {
	g.serial++
	if g.opts.RisingKeys {
		return int64(g.serial)
	}
	return scatter(g.serial)
}

func (g *Generator) total() int64 { return 100 + g.rng.Int64N(100_000) }

func (g *Generator) note() string {
	var letters [60]byte
	note := letters[:20+g.rng.IntN(41)]
	for i := range note {
		note[i] = 'a' + byte(g.rng.IntN(26))
	}
	return string(note)
}

// scatter maps serial numbers to ids. Multiplying by an odd number and folding
// the high half into the low are each one-to-one on idBits bits, so no id
// comes twice.
func scatter(n uint64) int64 {
	const mask = 1<<idBits - 1
	for range 3 {
		n = n * 0x9e3779b97f4a7c15 & mask
		n ^= n >> (idBits / 2)
	}
	return int64(n)
}

// event writes the message, key and value in one allocation. No generated
// string needs escaping.
func (g *Generator) event(op Op, row Row, before, after *Row) Event {
	b := make([]byte, 0, 896)
	b = appendInt(b, `{"id":`, row.ID)
	b = append(b, '}')
	n := len(b)

	millis := g.at.micros / 1000
	b = appendRow(append(b, `{"before":`...), before)
	b = appendRow(append(b, `,"after":`...), after)
	b = appendInt(b, `,"source":{"version":"2.5.4.Final","connector":"postgresql","name":"shop","ts_ms":`, millis)
	b = appendInt(b, `,"snapshot":"false","db":"shop","sequence":"[\"`, g.at.lastLSN)
	b = appendInt(b, `\",\"`, g.at.lsn)
	b = appendInt(b, `\"]","schema":"public","table":"orders","txId":`, g.at.txID)
	b = appendInt(b, `,"lsn":`, g.at.lsn)
	b = append(append(b, `,"xmin":null},"op":"`...), byte(op))
	b = appendInt(b, `","ts_ms":`, millis+g.rng.Int64N(500))
	b = append(b, `,"transaction":null}`...)
	return Event{Op: op, Row: row, Key: b[:n:n], Value: b[n:]}
}

func appendRow(b []byte, r *Row) []byte {
	if r == nil {
		return append(b, "null"...)
	}
	b = appendInt(b, `{"id":`, r.ID)
	b = appendInt(b, `,"customer_id":`, r.CustomerID)
	b = append(append(b, `,"status":"`...), r.Status...)
	b = appendInt(b, `","total_cents":`, r.TotalCents)
	b = append(append(b, `,"currency":"`...), r.Currency...)
	b = append(append(b, `","note":"`...), r.Note...)
	b = appendInt(b, `","created_at":`, r.CreatedAt)
	b = appendInt(b, `,"updated_at":`, r.UpdatedAt)
	return append(b, '}')
}

func appendInt(b []byte, prefix string, n int64) []byte {
	return strconv.AppendInt(append(b, prefix...), n, 10)
}
