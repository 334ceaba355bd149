package stats

import (
	"bytes"
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/value"
)

// A store can seek to a key, but not to its nth row. So a table is read in short runs: each starts a gap that is
// still unread, and the rest of that gap is then halved. The gap that comes next is the one that seems to have
// the most rows, going by how close together the keys of the run before it were. A small table is thus read whole.
const (
	runRows = 96
	maxRuns = 256
	// maxReadBytes ends the reading of a table with large rows early.
	maxReadBytes = 8 << 20
	// maxCounted bounds the values, of all columns together, that are counted to tell how many are distinct.
	maxCounted = 200_000

	sampleRows = 1024
	// keptBytes is as much of a value as a sample needs.
	keptBytes = 256
)

// A gap is unread keys.
type gap struct {
	kv.Range
	rows float64
}

type gatherer struct {
	reader kv.Reader
	table  *catalog.Table
	random *rand.Rand
	gaps   []gap
	// starts has the first key of each run, and firstKeys all those of the first.
	starts, firstKeys [][]byte

	rows, bytes int
	sample      []value.Row
	columns     []columnCounts
	cells       []value.Cell
}

// columnCounts counts a column's values. Equal ones in a row count once, since a run is no random sample where keys and values go together.
type columnCounts struct {
	streaks    map[uint64]int32
	last       uint64
	rows, seen int
	// falls counts the values that are lower than the one before, which had lastOrdinal.
	falls       int
	lastOrdinal uint64
}

func gather(r kv.Reader, table *catalog.Table, rows int64) (*Table, error) {
	g := &gatherer{reader: r, table: table, random: rand.New(rand.NewPCG(1, 1)), gaps: []gap{{Range: table.Keyspace().Range()}}}
	g.columns = make([]columnCounts, len(table.Columns))
	for runs := 0; len(g.gaps) > 0 && runs < 2*maxRuns && len(g.starts) < maxRuns && g.bytes < maxReadBytes; runs++ {
		slices.SortStableFunc(g.gaps, func(a, b gap) int { return cmp.Compare(a.rows, b.rows) })
		next := g.gaps[len(g.gaps)-1]
		g.gaps = g.gaps[:len(g.gaps)-1]
		if err := g.read(next.Range); err != nil {
			return nil, err
		}
	}
	return g.statistics(rows), nil
}

// read takes a run from the start of a gap, and adds the two halves of what is left.
func (g *gatherer) read(span kv.Range) error {
	var first, next []byte
	n := 0
	err := g.reader.Scan(span, func(key, row []byte) error {
		if n == 0 {
			first = bytes.Clone(key)
			g.starts = append(g.starts, first)
		} else if n == runRows || g.bytes > maxReadBytes*len(g.starts)/maxRuns {
			next = bytes.Clone(key)
			return kv.ErrStop
		}
		n++
		g.add(row)
		if g.rows <= runRows && len(key) <= keptBytes {
			g.firstKeys = append(g.firstKeys, bytes.Clone(key))
		}
		return nil
	})
	if err = kv.IgnoreStop(err); err != nil || next == nil {
		return err
	}
	var last []byte
	err = g.reader.Scan(kv.Range{Low: next, High: span.High, Reverse: true}, func(key, _ []byte) error {
		last = bytes.Clone(key)
		return kv.ErrStop
	})
	middle := midpoint(next, last)
	perDistance := float64(n) / distance(first, next)
	// The second half comes first, as the first one begins where this run ended.
	g.gaps = append(g.gaps,
		gap{kv.Range{Low: next, High: middle}, perDistance * distance(next, middle) / 2},
		gap{kv.Range{Low: middle, High: span.High}, perDistance * distance(middle, last)})
	return kv.IgnoreStop(err)
}

// keyBytes is how much of a key counts for its place.
const keyBytes = 96

func byteOf(key []byte, i int) int {
	if i < len(key) {
		return int(key[i])
	}
	return 0
}

// distance takes keys as fractions in base 256.
func distance(from, to []byte) (d float64) {
	for i := min(max(len(from), len(to)), keyBytes) - 1; i >= 0; i-- {
		d = (d + float64(byteOf(to, i)-byteOf(from, i))) / 256
	}
	return max(d, math.Pow(256, -keyBytes))
}

// midpoint returns a key from one up to another.
func midpoint(from, to []byte) []byte {
	sum := make([]int, max(len(from), len(to))+1)
	for i := len(sum) - 2; i >= 0; i-- {
		total := sum[i+1] + byteOf(from, i) + byteOf(to, i)
		sum[i+1], sum[i] = total&0xff, total>>8
	}
	middle := make([]byte, len(sum)-1)
	for i := range middle {
		middle[i] = byte(sum[i]<<7 | sum[i+1]>>1)
	}
	if bytes.Compare(middle, from) < 0 || bytes.Compare(middle, to) > 0 {
		return from
	}
	return middle
}

func (g *gatherer) add(row value.Row) {
	g.rows++
	g.bytes += len(row)
	g.cells = g.table.Current(row).Cells(g.cells[:0])
	if g.rows*len(g.cells) <= maxCounted || g.rows*len(g.cells)/maxCounted <= len(g.starts)%4 {
		for at, cell := range g.cells {
			g.columns[at].add(cell, g.table.Columns[at].Type.Kind)
		}
	}
	// Reservoir sampling.
	if len(g.sample) < sampleRows {
		g.sample = append(g.sample, g.shortened())
	} else if i := g.random.IntN(g.rows); i < sampleRows {
		g.sample[i] = g.shortened()
	}
}

func (c *columnCounts) add(cell value.Cell, kind value.Kind) {
	c.rows++
	if cell.IsNull() {
		return
	}
	ordinal := value.Ordinal(cell.Value(kind))
	if ordinal < c.lastOrdinal || ordinal == c.lastOrdinal && kind == value.Text { // whose ordinal has only its first bytes
		c.falls++
	}
	c.lastOrdinal = ordinal
	if hash := xxhash.Sum64(cell); hash != c.last {
		if c.streaks == nil {
			c.streaks = map[uint64]int32{}
		}
		c.streaks[hash]++
		c.seen++
		c.last = hash
	}
}

// shortened returns the current row without its long values.
func (g *gatherer) shortened() value.Row {
	row := value.StartRow(nil, g.table.Version)
	for at, cell := range g.cells {
		switch kind := g.table.Columns[at].Type.Kind; {
		case len(cell) <= 2*keptBytes:
			row = append(row, cell...)
		case kind == value.Text:
			row = value.AppendCell(row, value.NewText(strings.ToValidUTF8(cell.Value(kind).Str()[:keptBytes], "")))
		default:
			row = value.AppendCell(row, value.Missing(value.Absent))
		}
	}
	return bytes.Clone(row)
}

func (g *gatherer) statistics(rows int64) *Table {
	t := &Table{version: g.table.Version, rows: rows, RowBytes: float64(g.bytes) / float64(max(g.rows, 1))}
	g.random.Shuffle(len(g.sample), func(i, j int) { g.sample[i], g.sample[j] = g.sample[j], g.sample[i] })
	size := 0
	for _, row := range g.sample {
		if size += len(row); size < MaxBytes*3/4 {
			t.Sample = append(t.Sample, row)
		}
	}
	t.keys = slices.DeleteFunc(slices.SortedFunc(slices.Values(g.starts), bytes.Compare), func(key []byte) bool { return len(key) > keptBytes })
	if len(g.starts) == 1 {
		t.keys = g.firstKeys
	}
	for _, c := range g.columns {
		t.Distinct = append(t.Distinct, c.distinct(float64(rows)))
		t.Clustered = append(t.Clustered, c.falls < c.rows/20) // each run may begin with a fall
	}
	return t
}

// distinct is Haas and Stokes's estimator, which PostgreSQL uses too.
func (c *columnCounts) distinct(rows float64) float64 {
	if c.seen == 0 {
		return 1
	}
	var once float64
	for _, n := range c.streaks {
		if n == 1 {
			once++
		}
	}
	seen := float64(c.seen)
	all := max(rows*seen/float64(c.rows), seen)
	return seen * float64(len(c.streaks)) / (seen - once + once*seen/all)
}
