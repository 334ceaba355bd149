package exec

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/ingestd/ingestd/internal/spill"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/plan"
)

// aggregator is a hash aggregation. Once its memory is used up it opens no more groups: the rows
// of any others are sorted by their keys, and those groups are computed one after another at the end.
// An open group cannot spill, so if a call collects its rows, all groups are computed that way.
type aggregator struct {
	*machine
	*plan.Aggregate
	yield step
	// inputs are the slots that the keys and the calls read.
	inputs []int

	// groups are in order of first appearance.
	groups []*group
	byKey  map[string]*group
	share  spill.Share
	full   bool
	later  spill.Sorter
	// opened counts the groups, and so numbers them.
	opened uint64

	// seen has the arguments of the calls with DISTINCT, each after the numbers of its group and its call. isNew is addSeen.
	seen     spill.Map
	isNew    func(arguments []byte) (bool, error)
	current  *group
	call     int
	key, row []byte
}

type group struct {
	number uint64
	keys   []byte
	calls  []expr.Accumulator
}

func (m *machine) aggregate(n *plan.Aggregate, yield step) step {
	a := &aggregator{machine: m, Aggregate: n, yield: yield}
	a.isNew = a.addSeen
	for _, key := range n.Keys {
		a.inputs = append(a.inputs, key.Slots()...)
	}
	for _, call := range n.Calls {
		a.inputs = append(a.inputs, call.Slots()...)
	}
	slices.Sort(a.inputs)
	a.inputs = slices.Compact(a.inputs)
	input := m.compile(n.Input, a.add)
	collects := len(n.Keys) > 0 && slices.ContainsFunc(n.Calls, func(call *expr.Aggregate) bool { return call.Collects })
	return func() error {
		a.full = collects
		a.byKey = map[string]*group{}
		defer a.close()
		if err := input(); err != nil {
			return err
		}
		return a.finish()
	}
}

func (a *aggregator) close() {
	a.groups = nil
	a.byKey = nil
	a.current = nil
	a.full = false
	a.share.Release()
	a.later.Close()
	a.seen.Close()
}

// add takes the current row of the input.
func (a *aggregator) add() (err error) {
	if a.key, _, err = a.appendKey(a.key[:0], a.Keys); err != nil {
		return err
	}
	g := a.byKey[string(a.key)]
	switch {
	case g != nil:
	case a.full:
		a.row = a.pack(a.row[:0], a.inputs)
		return a.later.Add(a.memory, a.key, a.row)
	default:
		if g, err = a.open(); err != nil {
			return err
		}
		a.byKey[string(a.key)] = g
		a.groups = append(a.groups, g)
		size := len(a.key) + len(g.keys) + mapOverhead + listOverhead
		for _, call := range g.calls {
			size += call.Bytes()
		}
		// A group counts double, which leaves memory to sort the later rows in.
		a.full = a.share.Grow(a.memory, 2*size)
		if a.full {
			a.share.Grow(a.memory, -a.share.Bytes()/2)
		}
	}
	return a.accumulate(g)
}

// open returns a new group with the keys of the current row.
func (a *aggregator) open() (*group, error) {
	if err := a.project(a.KeySlots, a.Keys); err != nil {
		return nil, err
	}
	a.opened++
	g := &group{number: a.opened, keys: a.pack(nil, a.KeySlots), calls: make([]expr.Accumulator, len(a.Calls))}
	for i, call := range a.Calls {
		g.calls[i] = call.New()
	}
	return g, nil
}

// accumulate adds the current row to a group.
func (a *aggregator) accumulate(g *group) error {
	grown := 0
	a.current = g
	for i, call := range g.calls {
		a.call = i
		before := call.Bytes()
		if err := call.Add(&a.env, a.isNew); err != nil {
			return err
		}
		grown += call.Bytes() - before
	}
	if grown == 0 {
		return nil
	}
	err := a.share.Hold(a.memory, grown)
	a.full = a.full || a.share.Grow(a.memory, 0)
	return err
}

func (a *aggregator) addSeen(arguments []byte) (isNew bool, err error) {
	a.row = binary.AppendUvarint(a.row[:0], a.current.number)
	a.row = append(binary.AppendUvarint(a.row, uint64(a.call)), arguments...)
	return a.seen.AddNew(a.memory, a.row)
}

// finish yields the groups.
func (a *aggregator) finish() error {
	// Without GROUP BY there is one group even if there are no rows.
	if len(a.groups) == 0 && len(a.Keys) == 0 {
		g, err := a.open()
		if err != nil {
			return err
		}
		a.groups = append(a.groups, g)
	}
	for _, g := range a.groups {
		if err := a.emit(g); err != nil {
			return err
		}
	}
	if !a.full {
		return nil
	}
	a.groups = nil
	a.byKey = nil
	return a.finishLater()
}

// finishLater yields the groups that had no room.
func (a *aggregator) finishLater() error {
	// The inputs may include columns of an outer query, which must not be left pointing into the sorter.
	was := slices.Clone(a.env.Row)
	restore := func() {
		for _, slot := range a.inputs {
			a.env.Row[slot] = was[slot]
		}
	}
	defer restore()
	var g *group
	err := a.later.Each(func(key, row []byte) (err error) {
		if g != nil && !bytes.Equal(key, a.key) {
			restore()
			if err := a.emit(g); err != nil {
				return err
			}
			g = nil
		}
		a.unpack(row, a.inputs)
		if g == nil {
			a.share.Release()
			a.seen.Close()
			a.key = append(a.key[:0], key...)
			if g, err = a.open(); err != nil {
				return err
			}
		}
		if err := a.tick(); err != nil {
			return err
		}
		return a.accumulate(g)
	})
	if err != nil || g == nil {
		return err
	}
	restore()
	return a.emit(g)
}

func (a *aggregator) emit(g *group) (err error) {
	a.unpack(g.keys, a.KeySlots)
	for i, call := range g.calls {
		if a.env.Row[a.CallSlots[i]], err = call.Result(); err != nil {
			return err
		}
	}
	return a.yield()
}

func (m *machine) distinct(n *plan.Distinct, yield step) step {
	var seen spill.Map
	var key []byte
	input := m.compile(n.Input, func() (err error) {
		if key, _, err = m.appendKey(key[:0], n.Keys); err != nil {
			return err
		}
		if isNew, err := seen.AddNew(m.memory, key); !isNew || err != nil {
			return err
		}
		return yield()
	})
	return func() error {
		defer seen.Close()
		return input()
	}
}
