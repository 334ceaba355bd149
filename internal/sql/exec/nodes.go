package exec

import (
	"errors"
	"fmt"
	"math"

	"github.com/ingestd/ingestd/internal/spill"
	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// compile returns a step that runs the node and calls yield for each of its rows.
func (m *machine) compile(n algebra.Node, yield step) step {
	if m.counts != nil {
		count := new(int64)
		next := yield
		m.counts.Rows[n] = count
		yield = func() error {
			*count++
			return next()
		}
	}
	switch n := n.(type) {
	case *algebra.Single:
		return yield
	case *algebra.Values:
		return m.values(n, yield)
	case *algebra.Functions:
		return m.functions(n, yield)
	case *algebra.Get:
		return m.generate(n, yield)
	case *algebra.Scan:
		return m.scan(n, yield)
	case *algebra.Filter:
		return m.filterRows(n, yield)
	case *algebra.Project:
		return m.compile(n.Input, func() error {
			if err := m.project(n.Slots, n.Exprs); err != nil {
				return err
			}
			return yield()
		})
	case *algebra.Join:
		return m.join(n, yield)
	case *algebra.FullJoin:
		return m.fullJoin(n, yield)
	case *algebra.Hash:
		return m.hash(n, yield)
	case *algebra.Aggregate:
		return m.aggregate(n, yield)
	case *algebra.Window:
		return m.window(n, yield)
	case *algebra.Distinct:
		return m.distinct(n, yield)
	case *algebra.Sort:
		return m.sort(n, yield)
	case *algebra.Limit:
		return m.limitRows(n, yield)
	case *algebra.Union:
		return m.union(n, yield)
	case *algebra.Shared:
		return m.shared(n, yield)
	case *algebra.Recursive:
		return m.recursive(n, yield)
	case *algebra.Previous:
		return m.previous(n, yield)
	case *algebra.Gather:
		return m.gather(n, yield)
	}
	panic(fmt.Sprintf("exec: no way to run a %T", n))
}

// project evaluates exprs into slots.
func (m *machine) project(slots []int, exprs []*expr.Expr) (err error) {
	for i, e := range exprs {
		if m.env.Row[slots[i]], err = e.Eval(&m.env); err != nil {
			return err
		}
	}
	return nil
}

// ticking returns yield for a node that makes rows of its own, and so must check for cancellation.
func (m *machine) ticking(yield step) step {
	return func() error {
		if err := m.tick(); err != nil {
			return err
		}
		return yield()
	}
}

// unpacking returns a visitor that yields packed rows.
//
//go:noinline
func (m *machine) unpacking(slots []int, yield step) func(packed []byte) error {
	return func(packed []byte) error {
		m.unpack(packed, slots)
		if err := m.tick(); err != nil {
			return err
		}
		return yield()
	}
}

func (m *machine) values(n *algebra.Values, yield step) step {
	if len(n.List) > 1 {
		yield = m.ticking(yield)
	}
	return func() error {
		for _, row := range n.List {
			if err := m.project(n.Slots, row); err != nil {
				return err
			}
			if err := yield(); err != nil {
				return err
			}
		}
		return nil
	}
}

// generate reads a relation that is not stored.
func (m *machine) generate(n *algebra.Get, yield step) step {
	yield = m.ticking(yield)
	return func() error {
		return n.Relation.(algebra.Generated).Scan(&m.env, func(row []value.Value) error {
			copy(m.env.Row[n.Base:], row)
			return yield()
		})
	}
}

// filterRows tests a condition that is the same for all rows before it reads any.
func (m *machine) filterRows(n *algebra.Filter, yield step) step {
	var once, each []*expr.Expr
	for _, c := range n.Conditions {
		if c.Fixed() && !c.HasSubquery() {
			once = append(once, c)
		} else {
			each = append(each, c)
		}
	}
	run := m.compile(n.Input, m.filter(each, yield))
	if once == nil {
		return run
	}
	return m.filter(once, run)
}

// filter returns a step that yields the current row if it meets the conditions.
//
//go:noinline
func (m *machine) filter(conditions []*expr.Expr, yield step) step {
	return func() error {
		for _, c := range conditions {
			if holds, err := c.Holds(&m.env); !holds || err != nil {
				return err
			}
		}
		return yield()
	}
}

func (m *machine) union(n *algebra.Union, yield step) step {
	var branches []step
	for _, branch := range n.Branches {
		branches = append(branches, m.compile(branch, yield))
	}
	return func() error {
		for _, run := range branches {
			if err := run(); err != nil {
				return err
			}
		}
		return nil
	}
}

func (m *machine) distinct(n *algebra.Distinct, yield step) step {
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

// bounds returns how many rows a limit skips and how many it yields.
func (m *machine) bounds(b *algebra.Bounds) (offset, count int64, err error) {
	read := func(e *expr.Expr, fallback int64, code sqlerr.Code, name string) (int64, error) {
		if e == nil {
			return fallback, nil
		}
		v, err := e.EvalStrict(&m.env)
		switch {
		case err != nil || v.IsNull():
			return fallback, err
		case v.Int() < 0:
			return 0, sqlerr.New(code, "%s must not be negative", name)
		}
		return v.Int(), nil
	}
	if offset, err = read(b.Offset, 0, sqlerr.InvalidOffset, "OFFSET"); err != nil {
		return 0, 0, err
	}
	count, err = read(b.Count, math.MaxInt64, sqlerr.InvalidLimit, "LIMIT")
	return offset, count, err
}

// newStop returns an error that ends an input early. Each node has its own, so that no other swallows it.
func newStop() error { return errors.New("no more rows are wanted") }

func (m *machine) limitRows(n *algebra.Limit, yield step) step {
	var offset, count int64
	enough := newStop()
	input := m.compile(n.Input, func() error {
		if offset > 0 {
			offset--
			return nil
		}
		err := yield()
		count--
		if count == 0 && err == nil {
			return enough
		}
		return err
	})
	return func() (err error) {
		offset, count, err = m.bounds(&n.Bounds)
		if err != nil || count == 0 {
			return err
		}
		err = input()
		if errors.Is(err, enough) {
			return nil
		}
		return err
	}
}
