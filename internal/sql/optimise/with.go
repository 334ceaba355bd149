package optimise

import (
	"github.com/ingestd/ingestd/internal/sql/algebra"
)

// sharedPlan is the physical plan of a common table, once it has one.
type sharedPlan struct{ table *algebra.CommonTable }

func (o *Optimiser) readShared(n *algebra.Shared, r request) *candidate {
	t := n.Table
	if t.Uses == 1 && !t.Materialized && !t.Random {
		return o.project(&algebra.Project{Input: t.Root, Slots: n.Slots, Exprs: t.Columns}, r)
	}
	shared := o.shared[t]
	if shared.table == nil {
		outer := algebra.SlotsOf(t.Outer...)
		used := usage{runs: 1, once: len(t.Outer) == 0}
		whole := request{need: algebra.Read(t.Columns...), fraction: 1, usage: used, varying: outer, loop: outer}
		c := o.plan(t.Root, whole)
		shared.table = new(*t)
		shared.table.Root = o.finish(c, used)
		o.parallelise(&shared.table.Root, whole.need, true)
	}
	return o.source(&algebra.Shared{Table: shared.table, Slots: n.Slots}, shared.table.Root.Estimated().Rows, r)
}

// A recursion is assumed to have so many rounds, of so many rows.
const assumedRounds, assumedRoundRows = 10, 10

func (o *Optimiser) recursive(n *algebra.Recursive, r request) *candidate {
	each := r.whole(algebra.SlotsOf(n.Slots...), nil)
	start := o.plan(n.Start, each)
	each.usage = usage{runs: r.runs * assumedRounds}
	each.varying, each.loop = r.varying.With(n.Round), algebra.SlotsOf(n.Round)
	step := o.plan(n.Step, each)
	physical := *n
	physical.Start, physical.Step = start.Node, step.Node
	physical.Rows = start.rows() + assumedRounds*step.rows()
	c := &candidate{Node: &physical, setup: start.setup + step.setup, first: start.first, rest: start.rest + assumedRounds*(step.first+step.rest)}
	return o.filter(c, r.conditions)
}
