package exec

import (
	"errors"
	"fmt"
	"math"

	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// compile returns a step that runs the node and calls yield for each of its rows.
func (m *machine) compile(n plan.Node, yield step) step {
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
	case *plan.Single:
		return yield
	case *plan.Values:
		return m.values(n, yield)
	case *plan.Scan:
		return m.scan(n, yield)
	case *plan.Filter:
		return m.filter(n, yield)
	case *plan.Project:
		return m.compile(n.Input, func() error {
			if err := m.project(n.Slots, n.Exprs); err != nil {
				return err
			}
			return yield()
		})
	case *plan.Join:
		return m.join(n, yield)
	case *plan.Hash:
		return m.hash(n, yield)
	case *plan.Aggregate:
		return m.aggregate(n, yield)
	case *plan.Distinct:
		return m.distinct(n, yield)
	case *plan.Sort:
		return m.sort(n, yield)
	case *plan.Limit:
		return m.limitRows(n, yield)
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

func (m *machine) values(n *plan.Values, yield step) step {
	return func() error {
		for _, row := range n.Rows {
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

func (m *machine) filter(n *plan.Filter, yield step) step {
	return m.compile(n.Input, func() error {
		for _, c := range n.Conditions {
			if holds, err := c.Holds(&m.env); !holds || err != nil {
				return err
			}
		}
		return yield()
	})
}

// join compiles a nested-loop join. It is an index join or a hash join if n.Right is a look-up or a
// Hash.
func (m *machine) join(n *plan.Join, yield step) step {
	var matched bool
	right := m.compile(n.Right, func() error {
		matched = true
		return yield()
	})
	left := m.compile(n.Left, func() error {
		matched = false
		if err := right(); err != nil || matched || !n.Outer {
			return err
		}
		for _, slot := range n.Nullable {
			m.env.Row[slot] = value.Value{}
		}
		return yield()
	})
	return func() error {
		defer m.hashes[n.Hash].clear()
		return left()
	}
}

// bounds returns how many rows a limit skips and how many it yields.
func (m *machine) bounds(n *plan.Limit) (offset, count int64, err error) {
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
	if offset, err = read(n.Offset, 0, sqlerr.InvalidOffset, "OFFSET"); err != nil {
		return 0, 0, err
	}
	count, err = read(n.Count, math.MaxInt64, sqlerr.InvalidLimit, "LIMIT")
	return offset, count, err
}

func (m *machine) limitRows(n *plan.Limit, yield step) step {
	var offset, count int64
	enough := errors.New("the limit is reached") // distinct for each limit, so that no other limit swallows it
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
		offset, count, err = m.bounds(n)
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
