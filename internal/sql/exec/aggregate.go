package exec

import (
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/plan"
)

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
