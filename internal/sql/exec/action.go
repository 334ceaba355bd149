package exec

import (
	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/value"
)

// Action runs a statement of a trigger. It is not safe for concurrent use.
type Action struct {
	*machine
	plan   *plan.Action
	writer *writer
	query  step
	rows   int
}

// NewAction compiles a statement of a trigger.
func NewAction(p *plan.Action) *Action {
	a := &Action{plan: p}
	count := func([]value.Value) error {
		a.rows++
		return nil
	}
	if p.Write != nil {
		a.writer = newWriter(p.Statement, nil, count)
		a.machine = a.writer.machine
	} else {
		a.machine = newMachine(p.Statement, nil)
		a.query = a.machine.query(p.Statement, count)
	}
	return a
}

// Run runs the statement for a change, either side of which may be nil, and reports whether it had rows.
func (a *Action) Run(env Env, txn Txn, before, after value.Row) (hadRows bool, err error) {
	a.bind(env.configured(), txn)
	a.loadOrNull(a.plan.Old, before)
	a.loadOrNull(a.plan.New, after)
	a.rows = 0
	if a.writer != nil {
		a.writer.txn = txn
		_, err = a.writer.run()
	} else {
		err = a.query()
		a.reset()
	}
	return a.rows > 0, err
}

func (m *machine) loadOrNull(f *algebra.Frame, row value.Row) {
	if row != nil {
		m.load(f, row)
		return
	}
	for _, at := range f.Used {
		m.env.Row[f.Base+at] = value.Value{}
	}
}
