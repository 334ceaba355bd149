package optimise

import (
	"slices"

	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/value"
)

// A trial is a condition on one table's sample. A row is tested only once it is asked about.
type trial struct {
	condition *expr.Expr
	of        origin
	sample    []value.Row
	env       *expr.Env
	positions []int
	kinds     []value.Kind
	verdicts  []verdict
}

type verdict uint8

const (
	untested verdict = iota
	failed
	met
)

// trialOf returns nil if no sample can tell about a condition.
func (o *Optimiser) trialOf(condition *expr.Expr) *trial {
	t, made := o.trials[condition]
	if !made {
		t = o.newTrial(condition)
		o.trials[condition] = t
	}
	return t
}

func (o *Optimiser) newTrial(condition *expr.Expr) *trial {
	t := &trial{condition: condition, env: o.Env}
	for _, slot := range condition.Slots() {
		from, stored := o.origins[slot]
		if !stored || t.positions != nil && from.base != t.of.base {
			return nil
		}
		t.of = origin{table: from.table, base: from.base}
		t.positions, t.kinds = append(t.positions, from.column), append(t.kinds, from.table.Columns[from.column].Type.Kind)
	}
	if t.positions == nil || o.tableOf(t.of.table).stats() == nil || !o.canEvaluate(condition) {
		return nil
	}
	t.sample = o.tableOf(t.of.table).stats().Sample
	t.verdicts = make([]verdict, len(t.sample))
	if slots := t.of.base + len(t.of.table.Columns); len(o.Env.Row) < slots {
		o.Env.Row = make([]value.Value, slots)
	}
	return t
}

// holds reports whether a row of the sample meets the condition. One that makes it fail does not, and none meets a nil trial.
func (t *trial) holds(row int) bool {
	if t == nil {
		return false
	}
	if t.verdicts[row] == untested {
		t.verdicts[row] = failed
		t.sample[row].Decode(t.env.Row[t.of.base:], t.positions, t.kinds)
		if holds, _ := t.condition.Holds(t.env); holds {
			t.verdicts[row] = met
		}
	}
	return t.verdicts[row] == met
}

// A count of matches below fewMatches says little, and one of enoughMatches is right to about a fifth.
const fewMatches, enoughMatches = 3, 32

// sampledShare tries on a table's sample all the conditions that it can, together, which takes in how they depend on each other.
func (o *Optimiser) sampledShare(conditions []*expr.Expr, own algebra.Slots) float64 {
	share, guessed := 1.0, 1.0
	var trials []*trial
	for _, c := range conditions {
		if t := o.trialOf(c); t == nil || trials != nil && t.of != trials[0].of {
			share *= o.guessShare(c, own)
		} else {
			trials = append(trials, t)
			guessed *= o.guessShare(c, own)
		}
	}
	if trials == nil {
		return share
	}
	tested, matches := 0, 0.0
	for ; tested < len(trials[0].sample) && matches < enoughMatches; tested++ {
		if !slices.ContainsFunc(trials, func(t *trial) bool { return !t.holds(tested) }) {
			matches++
		}
	}
	sampled := max(float64(tested), 1)
	if matches < fewMatches && sampled < o.tableOf(trials[0].of.table).rows {
		return share * min(guessed, (matches+0.5)/sampled)
	}
	return share * max(matches, 0.5) / sampled
}
