package exec

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/value"
)

// The estimated overhead in bytes of one buffered row, in a slice and in a map.
const (
	listOverhead = 40
	mapOverhead  = 80
)

// account is one node's share of the statement's memory.
type account struct {
	m     *machine
	bytes int
}

func (a *account) hold(n int) error {
	a.bytes += n
	return a.m.hold(n)
}

func (a *account) release() {
	a.m.held -= a.bytes
	a.bytes = 0
}

// hashTable is the build side of a hash join. rows is nil until the input has been read.
type hashTable struct {
	account
	node *plan.Hash
	rows map[string][][]byte
	key  []byte
}

func (h *hashTable) clear() {
	if h != nil {
		h.rows = nil
		h.release()
	}
}

// add inserts the current row. A row with a NULL key can match nothing, and is skipped.
func (h *hashTable) add() (err error) {
	var null bool
	h.key, null, err = h.m.appendKey(h.key[:0], h.node.Build)
	if err != nil || null {
		return err
	}
	row := h.m.pack(nil, h.node.Slots)
	h.rows[string(h.key)] = append(h.rows[string(h.key)], row)
	return h.hold(len(h.key) + cap(row) + mapOverhead)
}

// hash compiles a hash join's inner side. The table is built at the first probe.
func (m *machine) hash(n *plan.Hash, yield step) step {
	h := &hashTable{account: account{m: m}, node: n}
	m.hashes[n] = h
	build := m.compile(n.Input, h.add)
	return func() (err error) {
		if h.rows == nil {
			h.rows = map[string][][]byte{}
			if err := build(); err != nil {
				return err
			}
		}
		if h.key, _, err = m.appendKey(h.key[:0], n.Probe); err != nil {
			return err
		}
		for _, row := range h.rows[string(h.key)] {
			m.unpack(row, n.Slots)
			if err := m.tick(); err != nil {
				return err
			}
			if err := yield(); err != nil {
				return err
			}
		}
		return nil
	}
}

type group struct {
	keys  []byte
	calls []expr.Accumulator
}

// aggregate compiles a hash aggregation. Groups are yielded in order of first appearance.
func (m *machine) aggregate(n *plan.Aggregate, yield step) step {
	memory := account{m: m}
	var groups []group
	var byKey map[string]int
	var key []byte
	open := func() error {
		if err := m.project(n.KeySlots, n.Keys); err != nil {
			return err
		}
		g := group{keys: m.pack(nil, n.KeySlots), calls: make([]expr.Accumulator, len(n.Calls))}
		size := len(key) + len(g.keys) + mapOverhead + listOverhead
		for i, call := range n.Calls {
			g.calls[i] = call.New()
			size += g.calls[i].Bytes()
		}
		byKey[string(key)] = len(groups)
		groups = append(groups, g)
		return memory.hold(size)
	}
	input := m.compile(n.Input, func() (err error) {
		if key, _, err = m.appendKey(key[:0], n.Keys); err != nil {
			return err
		}
		i, known := byKey[string(key)]
		if !known {
			i = len(groups)
			if err := open(); err != nil {
				return err
			}
		}
		grown := 0
		for _, call := range groups[i].calls {
			before := call.Bytes()
			if err := call.Add(&m.env); err != nil {
				return err
			}
			grown += call.Bytes() - before
		}
		return memory.hold(grown)
	})
	return func() (err error) {
		byKey = map[string]int{}
		defer func() {
			groups = nil
			byKey = nil
			memory.release()
		}()
		if err := input(); err != nil {
			return err
		}
		// Without GROUP BY there is one group even if there are no rows.
		if len(groups) == 0 && len(n.Keys) == 0 {
			if err := open(); err != nil {
				return err
			}
		}
		for _, g := range groups {
			m.unpack(g.keys, n.KeySlots)
			for i, call := range g.calls {
				if m.env.Row[n.CallSlots[i]], err = call.Result(); err != nil {
					return err
				}
			}
			if err := yield(); err != nil {
				return err
			}
		}
		return nil
	}
}

// keySet is a set of keys whose memory is counted.
type keySet struct {
	account
	keys map[string]struct{}
}

func (s *keySet) has(key []byte) bool {
	_, ok := s.keys[string(key)]
	return ok
}

func (s *keySet) add(key []byte) error {
	if s.keys == nil {
		s.keys = map[string]struct{}{}
	}
	s.keys[string(key)] = struct{}{}
	return s.hold(len(key) + mapOverhead)
}

func (s *keySet) clear() {
	s.keys = nil
	s.release()
}

func (m *machine) distinct(n *plan.Distinct, yield step) step {
	seen := keySet{account: account{m: m}}
	var key []byte
	input := m.compile(n.Input, func() (err error) {
		key, _, err = m.appendKey(key[:0], n.Keys)
		if err != nil || seen.has(key) {
			return err
		}
		if err := seen.add(key); err != nil {
			return err
		}
		return yield()
	})
	return func() error {
		defer seen.clear()
		return input()
	}
}

// sortRow is a row's sort key followed by its packed values. arrival breaks ties, which makes the
// sort stable.
type sortRow struct {
	bytes   []byte
	keyLen  int
	arrival int
}

func compareRows(a, b sortRow) int {
	return cmp.Or(bytes.Compare(a.bytes[:a.keyLen], b.bytes[:b.keyLen]), cmp.Compare(a.arrival, b.arrival))
}

// appendSortKey encodes the current row's sort keys so that they compare bytewise: for each, a byte
// that puts NULLs first or last, and then the key encoding, inverted for DESC.
func (m *machine) appendSortKey(dst []byte, keys []plan.SortKey) ([]byte, error) {
	for _, key := range keys {
		v, err := key.Need(&m.env)
		if err != nil {
			return nil, err
		}
		if v.IsNull() == key.NullsFirst {
			dst = append(dst, 0)
		} else {
			dst = append(dst, 1)
		}
		start := len(dst)
		dst = value.AppendKey(dst, v)
		if key.Desc {
			for i := start; i < len(dst); i++ {
				dst[i] = ^dst[i]
			}
		}
	}
	return dst, nil
}

// sort compiles an in-memory sort. Under a LIMIT it is a top-N sort: whenever the buffer grows to a
// little over twice the rows wanted, it is sorted and cut back.
func (m *machine) sort(n *plan.Sort, yield step) step {
	memory := account{m: m}
	var rows []sortRow
	var scratch []byte
	var arrived, keep int // keep is zero to keep all
	input := m.compile(n.Input, func() (err error) {
		if scratch, err = m.appendSortKey(scratch[:0], n.Keys); err != nil {
			return err
		}
		keyLen := len(scratch)
		scratch = m.pack(scratch, n.Slots)
		rows = append(rows, sortRow{bytes.Clone(scratch), keyLen, arrived})
		arrived++
		grown := len(scratch) + listOverhead
		if keep > 0 && len(rows) >= 2*keep+256 {
			slices.SortFunc(rows, compareRows)
			for _, row := range rows[keep:] {
				grown -= len(row.bytes) + listOverhead
			}
			rows = rows[:keep]
		}
		return memory.hold(grown)
	})
	return func() error {
		defer func() {
			rows = nil
			memory.release()
		}()
		keep = 0
		if n.Limit != nil {
			// The limit has already read these, and would have failed on an error.
			if offset, count, _ := m.bounds(n.Limit); offset < 1<<30 && count < 1<<30 {
				keep = int(offset + count)
			}
		}
		if err := input(); err != nil {
			return err
		}
		slices.SortFunc(rows, compareRows)
		for _, row := range rows {
			m.unpack(row.bytes[row.keyLen:], n.Slots)
			if err := yield(); err != nil {
				return err
			}
		}
		return nil
	}
}
