package exec

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/value"
)

// scanner runs a Scan.
type scanner struct {
	*machine
	*algebra.Scan
	yield    step
	prefixes [][]byte
	rowKey   []byte
	blocks   kv.Blocks
	part     kv.Range
	// points finds whole keys, and rows those that index entries lead to.
	points, rows lookups
}

func (m *machine) scan(n *algebra.Scan, yield step) step {
	s := &scanner{machine: m, Scan: n, yield: yield, points: lookups{m: m}, rows: lookups{m: m, mostlyPresent: true}}
	if m.counts != nil {
		m.counts.Blocks[n] = &s.blocks
	}
	visit := s.visit
	return func() error {
		s.part = m.nextPart // which a Gather further up may change while this one runs
		if needless, err := s.isNeedless(); needless || err != nil {
			return err
		}
		if err := s.findPrefixes(); err != nil {
			return err
		}
		for _, prefix := range s.prefixes {
			if err := s.read(prefix, visit); err != nil {
				return err
			}
		}
		return nil
	}
}

// Counted is a reader that knows how many rows and entries it has.
type Counted interface {
	// IndexIsWhole reports whether an index surely has an entry for each row.
	IndexIsWhole(*catalog.Table, *catalog.Index) (bool, error)
}

func (s *scanner) isNeedless() (bool, error) {
	if s.Unindexed == nil {
		return false, nil
	}
	counted, ok := s.reader.(Counted)
	if !ok {
		return false, nil
	}
	return counted.IndexIsWhole(s.Table, s.Unindexed)
}

// findPrefixes computes the key prefix for each combination of the Equal values, in scan order.
func (s *scanner) findPrefixes() error {
	keyspace := s.Table.Keyspace()
	if s.Index != nil {
		keyspace = s.Index.Keyspace()
	}
	s.prefixes = slices.Grow(s.prefixes[:0], 1)[:1]
	s.prefixes[0] = keyspace.Append(s.prefixes[0][:0])
	for _, key := range s.Equal {
		v, err := key.EvalStrict(&s.env)
		switch {
		case err != nil || v.IsNull():
			s.prefixes = s.prefixes[:0]
			return err
		case key.List:
			s.multiplyPrefix(v)
		default:
			for i := range s.prefixes {
				s.prefixes[i] = value.AppendKey(s.prefixes[i], v)
			}
		}
	}
	if s.Point && s.Index == nil {
		for i := range s.prefixes {
			s.prefixes[i] = s.Table.EndKey(s.prefixes[i])
		}
	}
	return nil
}

// multiplyPrefix makes a prefix for each element of an array. The planner allows one list, so there is one prefix so far.
func (s *scanner) multiplyPrefix(array value.Value) {
	start := slices.Clip(s.prefixes[0])
	s.prefixes = s.prefixes[:0]
	for v := range array.Elements() {
		if !v.IsNull() {
			s.prefixes = append(s.prefixes, value.AppendKey(start, v))
		}
	}
	slices.SortFunc(s.prefixes, bytes.Compare)
	s.prefixes = slices.CompactFunc(s.prefixes, bytes.Equal)
	if s.Reverse {
		slices.Reverse(s.prefixes)
	}
}

func (s *scanner) read(prefix []byte, visit func(key, val []byte) error) error {
	if s.Point {
		val, err := s.points.find(prefix)
		if val == nil || err != nil {
			return err
		}
		return s.visit(prefix, val)
	}
	r, empty, err := s.span(prefix)
	if empty || err != nil {
		return err
	}
	if s.Pushed != nil {
		return s.readPushed(r, visit)
	}
	return s.reader.Scan(r, visit)
}

// span returns the key range to scan under a prefix. empty says that a bound is NULL, so no row can
// match.
func (s *scanner) span(prefix []byte) (r kv.Range, empty bool, err error) {
	r = kv.Prefix(prefix)
	prefix = slices.Clip(prefix)
	r.Reverse = s.Reverse
	if s.Low != nil {
		r.High = value.AppendKey(prefix, value.Value{}) // NULL sorts last, and satisfies no lower bound
	}
	for _, b := range []*algebra.Bound{s.Low, s.High} {
		if b == nil {
			continue
		}
		v, err := b.Value.EvalStrict(&s.env)
		if err != nil || v.IsNull() {
			return r, true, err
		}
		key := value.AppendKey(prefix, v)
		// The range is half-open, so an inclusive upper bound and an exclusive lower bound both lie
		// just past the value.
		if b.Inclusive == (b == s.High) {
			key = value.PrefixEnd(key)
		}
		if b == s.Low {
			r.Low = key
		} else {
			r.High = key
		}
	}
	if s.Divided && bytes.Compare(s.part.Low, r.Low) > 0 {
		r.Low = s.part.Low
	}
	if s.Divided && s.part.High != nil && bytes.Compare(s.part.High, r.High) < 0 {
		r.High = s.part.High
	}
	if !s.Filtered() {
		return r, false, nil
	}
	r.Filter = &kv.Filter{High: value.Ordinal(value.Value{}) - 1, Blocks: &s.blocks}
	if b := s.Filter.Low; b != nil {
		v, err := b.Value.EvalStrict(&s.env)
		if err != nil || v.IsNull() {
			return r, true, err
		}
		r.Filter.Low = value.Ordinal(v)
	}
	if b := s.Filter.High; b != nil {
		v, err := b.Value.EvalStrict(&s.env)
		if err != nil || v.IsNull() {
			return r, true, err
		}
		r.Filter.High = value.Ordinal(v)
	}
	return r, false, nil
}

func (s *scanner) visit(key, val []byte) error {
	if err := s.tick(); err != nil {
		return err
	}
	if len(s.Frame.Used) == 0 && s.RowSlot < 0 {
		return s.yield()
	}
	if s.Covered {
		s.loadEntry(key, val)
		return s.yield()
	}
	if s.Index != nil {
		s.rowKey = s.Table.AppendEntryTarget(s.rowKey[:0], s.Index, key, val)
		var err error
		if val, err = s.rows.find(s.rowKey); err != nil {
			return err
		}
		if val == nil {
			return ErrEntryWithoutRow(s.Table, s.Index)
		}
	}
	s.loadRow(s.Scan, s.Table.Current(val))
	return s.yield()
}

// ErrEntryWithoutRow returns the error for an index that has one.
func ErrEntryWithoutRow(t *catalog.Table, index *catalog.Index) error {
	return fmt.Errorf("index %q of table %q has an entry with no row; run `ingestd verify`", index.Name, t.Name)
}

// loadEntry reads the columns of an index entry: the indexed ones, and then those of the primary key.
func (s *scanner) loadEntry(key, val []byte) {
	_, key = kv.Cut(key)
	key = s.loadKey(key, s.Index.Columns)
	if len(val) > 0 { // that of a unique index
		key = val
	}
	s.loadKey(key, s.Table.Key)
}

func (s *scanner) loadKey(key []byte, columns []int) (rest []byte) {
	for _, at := range columns {
		if t := s.Table.Columns[at].Type; value.KeyHolds(t) {
			s.env.Row[s.Frame.Base+at], key = value.CutKey(key, t)
		} else {
			key = value.SkipKey(key, t)
		}
	}
	return key
}

func (m *machine) loadRow(n *algebra.Scan, row value.Row) {
	m.load(n.Frame, row)
	if n.RowSlot >= 0 {
		m.env.Row[n.RowSlot] = value.FromString(value.Bytes, value.View(row))
	}
}
