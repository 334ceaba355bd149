package exec

import (
	"github.com/ingestd/ingestd/internal/spill"
	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/value"
)

// windower runs a Window, a partition at a time. The rows themselves can spill, but the calls' inputs stay in memory, since a frame can reach any of them.
type windower struct {
	*machine
	*algebra.Window
	yield      step
	calls      []*windowCall
	orderExprs []*expr.Expr
	// streams says that no call looks beyond the current row, so that none has to wait.
	streams bool

	partitionKey, orderKey keyWatch
	row                    []byte
	partition
	rows  spill.List
	slab  spill.Slab
	share spill.Share
	// saved holds the slots of the row that has begun the next partition.
	saved []value.Value
}

// partition is where the rows of one are. Peers are rows that tie in the window's order.
type partition struct {
	size int
	// groupStarts has the first row of each group of peers.
	groupStarts []int
	// current is the row that is being yielded, and group is that of its peers.
	current, group int
}

func (p *partition) groupStart(group int) int {
	if group >= len(p.groupStarts) {
		return p.size
	}
	return p.groupStarts[max(group, 0)]
}

func (m *machine) window(n *algebra.Window, yield step) step {
	w := &windower{machine: m, Window: n, yield: m.ticking(yield), orderExprs: algebra.KeyExprs(n.Order), streams: true}
	for _, call := range n.Calls {
		a := call.Aggregate
		merges := a != nil && a.Splits() && a.Type.Kind != value.Real && a.Type.Kind != value.Double // a sum of floats depends on its order
		w.calls = append(w.calls, &windowCall{WindowCall: call, w: w, merges: merges})
		w.streams = w.streams && call.Streams()
	}
	input := m.compile(n.Input, w.add)
	return func() error {
		defer w.clear()
		if err := input(); err != nil {
			return err
		}
		return w.flush()
	}
}

func (w *windower) clear() {
	w.partition = partition{groupStarts: w.groupStarts[:0]}
	w.rows.Close()
	w.slab.Reset()
	w.share.Release()
	for _, c := range w.calls {
		c.clear()
	}
}

// add takes the current row of the input.
func (w *windower) add() error {
	ended, err := w.partitionKey.changed(w.machine, w.Partition)
	if err == nil && ended && w.size > 0 {
		err = w.flushBeforeRow()
	}
	if err != nil {
		return err
	}
	if moved, err := w.orderKey.changed(w.machine, w.orderExprs); err != nil {
		return err
	} else if moved || w.size == 0 {
		w.groupStarts = append(w.groupStarts, w.size)
	}
	w.size++
	for _, c := range w.calls {
		if err := c.collect(); err != nil {
			return err
		}
	}
	if w.streams {
		w.current, w.group = w.size-1, len(w.groupStarts)-1
		return w.emit()
	}
	w.row = w.pack(w.row[:0], w.Carry)
	return w.rows.Add(w.memory, w.row)
}

// keep returns a value with memory of its own, which lasts for the partition.
func (w *windower) keep(v value.Value) (value.Value, error) {
	if v.Str() != "" {
		w.row = value.Pack(w.row[:0], v)
		v, _ = value.Unpack(w.slab.Copy(w.row))
	}
	return v, w.share.Hold(w.memory, v.Size())
}

// flushBeforeRow is flush while the input is at a row, which must be there again afterwards.
func (w *windower) flushBeforeRow() error {
	w.saved = w.saved[:0]
	for _, slot := range w.Carry {
		w.saved = append(w.saved, w.env.Row[slot])
	}
	err := w.flush()
	for i, slot := range w.Carry {
		w.env.Row[slot] = w.saved[i]
	}
	return err
}

// flush yields the rows of the partition.
func (w *windower) flush() error {
	defer w.clear()
	w.current, w.group = -1, 0
	return w.rows.Each(func(row []byte) error {
		if w.current++; w.current == w.groupStart(w.group+1) {
			w.group++
		}
		w.unpack(row, w.Carry)
		return w.emit()
	})
}

func (w *windower) emit() (err error) {
	for i, c := range w.calls {
		if w.env.Row[w.Slots[i]], err = c.result(); err != nil {
			return err
		}
	}
	return w.yield()
}
