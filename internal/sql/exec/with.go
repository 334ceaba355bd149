package exec

import (
	"github.com/ingestd/ingestd/internal/spill"
	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/value"
)

// commonTable holds the rows of one for all its uses.
type commonTable struct {
	stamp
	fill step
	rows spill.List
}

func (t *commonTable) clear() {
	t.valid = false
	t.rows.Close()
}

func (m *machine) commonTable(n *algebra.CommonTable) *commonTable {
	if t := m.commonTables[n]; t != nil {
		return t
	}
	t := new(commonTable)
	var row []byte
	t.fill = m.compile(n.Root, func() error {
		row = row[:0]
		for _, column := range n.Columns {
			v, err := column.Eval(&m.env)
			if err != nil {
				return err
			}
			row = value.Pack(row, v)
		}
		return t.rows.Add(m.memory, row)
	})
	if m.commonTables == nil {
		m.commonTables = map[*algebra.CommonTable]*commonTable{}
	}
	m.commonTables[n] = t
	m.kept = append(m.kept, t)
	return t
}

func (m *machine) shared(n *algebra.Shared, yield step) step {
	t := m.commonTable(n.Table)
	visit := m.unpacking(n.Slots, yield)
	return func() error {
		if !t.isCurrent(m, n.Table.Outer) {
			t.clear()
			if err := t.fill(); err != nil {
				return err
			}
			t.renew(m, n.Table.Outer)
		}
		return t.rows.Each(visit)
	}
}

// round returns the list of a recursion's previous round.
func (m *machine) round(slot int) *spill.List {
	if m.rounds == nil {
		m.rounds = map[int]*spill.List{}
	}
	if m.rounds[slot] == nil {
		m.rounds[slot] = new(spill.List)
	}
	return m.rounds[slot]
}

// recursive yields each row as it is found, so that a LIMIT can end a recursion that has no end.
func (m *machine) recursive(n *algebra.Recursive, yield step) step {
	previous := m.round(n.Round)
	var next spill.List
	var seen spill.Map
	var key, row []byte
	take := func() error {
		if n.Distinct {
			key = key[:0]
			for _, slot := range n.Slots {
				key = expr.AppendKey(key, m.env.Row[slot])
			}
			if isNew, err := seen.AddNew(m.memory, key); !isNew || err != nil {
				return err
			}
		}
		row = m.pack(row[:0], n.Slots)
		if err := next.Add(m.memory, row); err != nil {
			return err
		}
		return yield()
	}
	start, step := m.compile(n.Start, take), m.compile(n.Step, take)
	var rounds int64 // of all runs, so that no stamp takes one for another
	return func() error {
		defer seen.Close()
		defer next.Close()
		defer previous.Close()
		err := start()
		for err == nil && next.Len() > 0 {
			previous.Close()
			*previous, next = next, *previous
			rounds++
			m.env.Row[n.Round] = value.NewInt(rounds)
			err = step()
		}
		return err
	}
}

func (m *machine) previous(n *algebra.Previous, yield step) step {
	rows, visit := m.round(n.Round), m.unpacking(n.Slots, yield)
	return func() error { return rows.Each(visit) }
}
