package operators

import (
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sql/plan"
)

// Derived is the triggers and join indexes of one catalog, ready to run. One
// transaction at a time may use it.
type Derived struct {
	byTable map[uint32]*dependents
	joins   map[uint32]*joinIndex
	// keys says which columns of an old row go into the WAL.
	keys          map[*catalog.Table][]bool
	shard, shards int
}

// dependents is what follows the changes of one table.
type dependents struct {
	triggers []*trigger
	joins    []*joinIndex
	// appendOnly is the error of any change but an insert, or nil.
	appendOnly error
}

// Derive compiles a catalog's triggers and join indexes.
func Derive(c plan.Context) (*Derived, error) {
	d := &Derived{
		byTable: map[uint32]*dependents{},
		joins:   map[uint32]*joinIndex{},
		keys:    map[*catalog.Table][]bool{},
		shard:   c.Catalog.Shard,
		shards:  c.Catalog.Shards,
	}
	of := func(t *catalog.Table) *dependents {
		if d.byTable[t.ID] == nil {
			d.byTable[t.ID] = new(dependents)
		}
		return d.byTable[t.ID]
	}
	for _, s := range c.Catalog.Sinks {
		if t := c.Catalog.Table(s.Table); t != nil {
			d.keys[t] = slices.Repeat([]bool{true}, len(t.Columns))
			of(t).appendOnly = c.Catalog.AppendOnly(t)
		}
	}
	for _, g := range c.Catalog.Triggers {
		if t := c.Catalog.Table(g.Table); t != nil && !g.Disabled {
			of(t).triggers = append(of(t).triggers, newTrigger(c, g))
		}
	}
	for _, t := range c.Catalog.Tables {
		if t.Join == nil || !c.Catalog.Maintained(t) {
			continue
		}
		p, err := plan.JoinOf(c, t)
		if err != nil {
			return nil, err
		}
		j := &joinIndex{plan: p, Joiner: exec.NewJoiner(p)}
		d.joins[t.ID] = j
		left, right := p.Sides[exec.Left].Table, p.Sides[exec.Right].Table
		of(left).joins = append(of(left).joins, j)
		if right != left {
			of(right).joins = append(of(right).joins, j)
		}
	}
	return d, nil
}

// Reach returns the tables that a statement on some tables can read or change, through triggers and join indexes too.
func (d *Derived) Reach(tables []*catalog.Table) []*catalog.Table {
	reached := slices.Clone(tables)
	add := func(t *catalog.Table) {
		if !slices.ContainsFunc(reached, func(known *catalog.Table) bool { return known.ID == t.ID }) {
			reached = append(reached, t)
		}
	}
	for i := 0; i < len(reached); i++ { //nolint:intrange // reached grows as the loop runs
		dependents := d.of(reached[i])
		if dependents == nil {
			continue
		}
		for _, g := range dependents.triggers {
			for _, t := range g.tables {
				add(t)
			}
		}
		for _, j := range dependents.joins {
			add(j.plan.Sides[exec.Left].Table)
			add(j.plan.Sides[exec.Right].Table)
		}
	}
	return reached
}

func (d *Derived) of(t *catalog.Table) *dependents {
	if d == nil || len(d.byTable) == 0 {
		return nil
	}
	return d.byTable[t.ID]
}

func (d *Derived) keyed(t *catalog.Table) []bool {
	if d == nil {
		return t.Keyed()
	}
	if d.keys[t] == nil {
		d.keys[t] = t.Keyed()
	}
	return d.keys[t]
}
