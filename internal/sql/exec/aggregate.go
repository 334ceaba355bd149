package exec

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/ingestd/ingestd/internal/spill"
	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/value"
)

// aggregator is a hash aggregation. Once its memory is used up it opens no more groups: the rows
// of any others are sorted by their keys, and those groups are computed one after another at the end.
// An open group cannot spill, so if a call collects its rows, all groups are computed that way.
type aggregator struct {
	*machine
	*algebra.Aggregate
	yield step
	// inputs are the slots that the keys and the calls read.
	inputs []int
	// grows says which calls hold more than a number.
	grows []bool

	// groups are in order of first appearance.
	groups []*group
	byKey  map[string]*group
	// current is the group of the last row, whose key is currentKey.
	current        *group
	currentKey     []byte
	share          spill.Share
	full, collects bool
	later          spill.Sorter
	// opened counts the groups, and so numbers them.
	opened uint64

	// seen has the arguments of the calls with DISTINCT, each after the numbers of its group and its call.
	seen             spill.Map
	key, row         []byte
	keyValues, taken []value.Value
	ordered          keyWatch
	saved            []value.Value
}

type group struct {
	number uint64
	keys   []byte
	calls  []expr.Accumulator
}

// accumulatorBytes is about the memory of one that holds nothing else.
const accumulatorBytes = 96

func (m *machine) aggregate(n *algebra.Aggregate, yield step) step {
	a := &aggregator{machine: m, Aggregate: n, yield: yield, inputs: algebra.Read(algebra.Exprs(n)...).List()}
	for _, call := range n.Calls {
		a.grows = append(a.grows, call.Collects() || !slices.Contains([]string{"count", "sum", "avg"}, call.Name))
	}
	input := m.compile(n.Input, a.add)
	a.collects = len(n.Keys) > 0 && slices.ContainsFunc(n.Calls, (*expr.Aggregate).Collects)
	return func() error {
		a.full = a.collects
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
	a.opened = 0
	a.share.Release()
	a.later.Close()
	a.seen.Close()
}

// readKeys sets key and keyValues from the current row.
func (a *aggregator) readKeys() (err error) {
	if a.keyValues, err = a.appendValues(a.keyValues[:0], a.Keys); err != nil {
		return err
	}
	a.key = a.key[:0]
	for _, v := range a.keyValues {
		a.key = expr.AppendKey(a.key, v)
	}
	return nil
}

// add takes the current row of the input.
func (a *aggregator) add() error {
	if a.Ordered != nil {
		if err := a.yieldEnded(); err != nil {
			return err
		}
	}
	if err := a.readKeys(); err != nil {
		return err
	}
	if a.current != nil && bytes.Equal(a.key, a.currentKey) {
		return a.accumulate()
	}
	g := a.byKey[string(a.key)]
	switch {
	case g != nil:
	case a.full:
		a.opened = max(a.opened, 1)
		a.row = a.pack(a.row[:0], a.inputs)
		return a.later.Add(a.memory, a.key, a.row)
	default:
		g = a.open(a.keyValues)
		a.remember(g)
	}
	a.current = g
	a.key, a.currentKey = a.currentKey, a.key
	return a.accumulate()
}

// yieldEnded yields the groups so far if the input has moved past them. Its current row is there again afterwards.
func (a *aggregator) yieldEnded() error {
	if moved, err := a.ordered.changed(a.machine, a.Ordered); err != nil || !moved || a.opened == 0 {
		return err
	}
	a.saved = a.saved[:0]
	for _, slot := range a.KeySlots {
		a.saved = append(a.saved, a.env.Row[slot])
	}
	err := a.finish()
	a.close()
	a.full = a.collects
	for i, slot := range a.KeySlots {
		a.env.Row[slot] = a.saved[i]
	}
	return err
}

func (a *aggregator) open(keys []value.Value) *group {
	a.opened++
	g := &group{number: a.opened, calls: make([]expr.Accumulator, len(a.Calls))}
	a.row = a.row[:0]
	for _, v := range keys {
		a.row = value.Pack(a.row, v)
	}
	g.keys = bytes.Clone(a.row)
	for i, call := range a.Calls {
		g.calls[i] = call.New()
	}
	return g
}

// remember adds a group to those in memory.
func (a *aggregator) remember(g *group) {
	a.groups = append(a.groups, g)
	if len(a.Keys) == 0 {
		return
	}
	if a.byKey == nil {
		a.byKey = map[string]*group{}
	}
	a.byKey[string(a.key)] = g
	// A group counts double, which leaves memory to sort the later rows in.
	a.full = a.share.Grow(a.memory, 2*(len(a.key)+len(g.keys)+mapOverhead+listOverhead+len(g.calls)*accumulatorBytes))
	if a.full {
		a.share.Grow(a.memory, -a.share.Bytes()/2)
	}
}

// accumulate adds the current row to the current group.
func (a *aggregator) accumulate() (err error) {
	grown := 0
	for i, call := range a.Calls {
		var counts bool
		if a.taken, counts, err = call.Inputs(a.taken[:0], &a.env); counts && call.Distinct {
			counts, err = a.isNew(i)
		}
		if err != nil {
			return err
		}
		if !counts {
			continue
		}
		fold := a.current.calls[i]
		if a.grows[i] {
			grown -= fold.Bytes()
		}
		if err := fold.Add(a.taken); err != nil {
			return err
		}
		if a.grows[i] {
			grown += fold.Bytes()
		}
	}
	if grown == 0 {
		return nil
	}
	err = a.share.Hold(a.memory, grown)
	a.full = a.full || a.share.Grow(a.memory, 0)
	return err
}

// isNew reports whether the current group has yet to meet the arguments that a call has taken.
func (a *aggregator) isNew(call int) (bool, error) {
	a.row = binary.AppendUvarint(binary.AppendUvarint(a.row[:0], a.current.number), uint64(call))
	a.row = a.Calls[call].AppendDistinctKey(a.row, a.taken)
	return a.seen.AddNew(a.memory, a.row)
}

// finish yields the groups.
func (a *aggregator) finish() error {
	if a.opened == 0 {
		for _, keys := range a.OnEmpty {
			a.groups = append(a.groups, a.open(keys))
		}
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
	a.current = nil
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
	err := a.later.Each(func(key, row []byte) error {
		if a.current != nil && !bytes.Equal(key, a.currentKey) {
			restore()
			if err := a.emit(a.current); err != nil {
				return err
			}
			a.current = nil
		}
		a.unpack(row, a.inputs)
		if a.current == nil {
			a.share.Release()
			a.seen.Close()
			if err := a.readKeys(); err != nil {
				return err
			}
			a.current, a.currentKey = a.open(a.keyValues), append(a.currentKey[:0], key...)
		}
		if err := a.tick(); err != nil {
			return err
		}
		return a.accumulate()
	})
	if err != nil || a.current == nil {
		return err
	}
	restore()
	return a.emit(a.current)
}

func (a *aggregator) emit(g *group) (err error) {
	a.unpack(g.keys, a.KeySlots)
	for i, call := range g.calls {
		if a.env.Row[a.CallSlots[i]], err = call.Result(); err != nil {
			return err
		}
	}
	if err := a.tick(); err != nil {
		return err
	}
	return a.yield()
}
