package operators

import (
	"bytes"
	"cmp"
	"errors"
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// The limits on what one statement sets off.
const (
	maxDepth    = 16
	maxCascaded = 1_000_000 // firings by other triggers
)

type trigger struct {
	catalog.Trigger
	condition *exec.Action
	body      []*exec.Action
	// tables are those that it reads or writes.
	tables []*catalog.Table
	// unplanned is why it cannot run, as while a join index that it reads is being backfilled.
	unplanned error
}

func newTrigger(c plan.Context, g catalog.Trigger) *trigger {
	p, err := plan.TriggerOf(c, g)
	if diagnostic, ok := errors.AsType[*catalog.Diagnostic](err); ok {
		return &trigger{Trigger: g, unplanned: sqlerr.New(sqlerr.NotReady, "%s", diagnostic.Detail)}
	}
	t := &trigger{Trigger: g}
	if p.Condition != nil {
		t.condition = exec.NewAction(p.Condition)
		t.tables = slices.Clone(p.Condition.Tables)
	}
	for _, action := range p.Body {
		t.body = append(t.body, exec.NewAction(action))
		t.tables = append(t.tables, action.Tables...)
	}
	return t
}

// firing is a change that a trigger waits for.
type firing struct {
	triggers []*trigger
	after    string
	old, new value.Row
}

func (f firing) bytes() int { return 96 + len(f.old) + len(f.new) }

func (t *Txn) queue(d *dependents, c *change.Row) {
	op := change.Update
	if c.Old == nil {
		op = change.Insert
	} else if c.New == nil {
		op = change.Delete
	}
	if slices.ContainsFunc(d.triggers, func(g *trigger) bool { return g.After == op.String() }) {
		f := firing{d.triggers, op.String(), bytes.Clone(c.Old), bytes.Clone(c.New)}
		t.fired = append(t.fired, f)
		t.firedBytes += f.bytes()
	}
}

// FireTriggers runs the triggers of the statement that has just ended, and all that they
// set off. After an error the caller must roll back.
func (t *Txn) FireTriggers() error {
	if len(t.fired) == 0 {
		return nil
	}
	c := cascade{Txn: t, startBytes: t.Bytes()}
	return c.fire(1)
}

// DiscardTriggers drops the triggers of the changes since the last FireTriggers.
func (t *Txn) DiscardTriggers() { t.fired, t.firedBytes = nil, 0 }

// cascade is all the triggers that one statement sets off.
type cascade struct {
	*Txn
	startBytes, cascaded int
}

// fire takes the triggers in the order of their names. Neighbours that are for
// each row take one row through all of them before the next.
func (c *cascade) fire(depth int) error {
	changes := c.fired
	c.fired = nil
	triggers := slices.DeleteFunc(slices.Clone(changes[0].triggers), func(g *trigger) bool { // a statement changes one table
		return !slices.ContainsFunc(changes, func(f firing) bool { return f.after == g.After })
	})
	// Changes of several kinds must reach the triggers in their own order, as a
	// REPLACE's delete before its insert, so no other trigger may part those for rows.
	first := slices.IndexFunc(triggers, func(g *trigger) bool { return !g.PerStatement })
	if first >= 0 && slices.ContainsFunc(changes, func(f firing) bool { return f.after != changes[0].after }) {
		slices.SortStableFunc(triggers[first:], rowTriggersFirst)
	}
	for len(triggers) > 0 {
		n := slices.IndexFunc(triggers, func(g *trigger) bool { return g.PerStatement })
		var err error
		switch n {
		case 0:
			n = 1
			err = c.run(triggers[0], firing{}, depth)
		case -1:
			n = len(triggers)
			err = c.eachRow(triggers, changes, depth)
		default:
			err = c.eachRow(triggers[:n], changes, depth)
		}
		if err != nil {
			return err
		}
		triggers = triggers[n:]
	}
	for _, f := range changes {
		c.firedBytes -= f.bytes()
	}
	return nil
}

func rowTriggersFirst(a, b *trigger) int {
	switch {
	case a.PerStatement == b.PerStatement:
		return 0
	case a.PerStatement:
		return 1
	}
	return -1
}

func (c *cascade) eachRow(triggers []*trigger, changes []firing, depth int) error {
	for _, f := range changes {
		for _, g := range triggers {
			if g.After != f.after {
				continue
			}
			if err := c.run(g, f, depth); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *cascade) run(g *trigger, f firing, depth int) error {
	if g.condition != nil {
		if holds, err := g.condition.Run(c.env, c.self, f.old, f.new); !holds || err != nil {
			return within("trigger", g.Name, err)
		}
	}
	if err := c.admit(g, depth); err != nil {
		return within("trigger", g.Name, err)
	}
	if counts := c.env.Counts; counts != nil {
		counts.Fired[g.Name]++
	}
	for _, action := range g.body {
		if _, err := action.Run(c.env, c.self, f.old, f.new); err != nil {
			return within("trigger", g.Name, err)
		}
		if len(c.fired) > 0 {
			if err := c.fire(depth + 1); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *cascade) admit(g *trigger, depth int) error {
	if depth > 1 {
		c.cascaded++
	}
	switch {
	case g.unplanned != nil:
		return g.unplanned
	case depth > maxDepth:
		return sqlerr.New(sqlerr.TooComplex, "triggers have set each other off past the limit of %d levels in depth", maxDepth)
	case c.cascaded > maxCascaded:
		return sqlerr.New(sqlerr.LimitExceeded, "triggers have set each other off more than the limit of %d times for one statement", maxCascaded)
	}
	canceled := c.env.Context.Err()
	memoryErr := c.env.CheckMemory(c.Bytes() - c.startBytes)
	return cmp.Or(canceled, memoryErr)
}

// within names the trigger or join index in which an SQL error arose. The error's
// position is dropped, because it refers to another text than the user's statement.
func within(kind, name string, err error) error {
	if e, ok := errors.AsType[*sqlerr.Error](err); ok {
		return sqlerr.New(e.Code, "in %s %q: %s", kind, name, e.Message)
	}
	return err
}
