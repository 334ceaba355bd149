package catalog

import "slices"

// Drift says that a table is known to differ from its source, or with a Column that this one is withheld.
type Drift struct {
	Table  uint32 `json:"table"`
	Column string `json:"-"`
	Reason string `json:"reason"`
	// Cause tells one occurrence from the next, so that a comparison which began before it does not end it.
	Cause uint64 `json:"cause,omitempty"`
	// Mend has the daemon repair the table unasked, as the stream has shown a change that it could not apply.
	Mend bool `json:"mend,omitempty"`
	// Gone says that the source no longer has the table, so no repair can help.
	Gone bool `json:"gone,omitempty"`
}

// DriftOf returns the drift of a table's rows, or nil.
func (c *Catalog) DriftOf(t *Table) *Drift {
	if i := slices.IndexFunc(c.Drifts, func(d Drift) bool { return d.Table == t.ID }); i >= 0 {
		return &c.Drifts[i]
	}
	return nil
}

// AllDrifts returns the drift of a table's rows, if any, and one for each column that it withholds.
func (c *Catalog) AllDrifts(t *Table) (all []Drift) {
	if d := c.DriftOf(t); d != nil {
		all = append(all, *d)
	}
	for _, column := range t.Columns {
		if column.Withheld != "" {
			all = append(all, Drift{Table: t.ID, Column: column.Name, Reason: column.Withheld})
		}
	}
	return all
}

// StartDrift returns the change that replaces the drift of a table's rows.
func (c *Catalog) StartDrift(d Drift) *Change {
	return c.amend(func(next *Catalog) {
		next.endDrift(d.Table)
		next.Drifts = append(next.Drifts, d)
	})
}

// EndDrift returns the change that forgets the drift of a table's rows.
func (c *Catalog) EndDrift(t *Table) *Change {
	return c.amend(func(next *Catalog) { next.endDrift(t.ID) })
}

func (c *Catalog) endDrift(table uint32) {
	c.Drifts = slices.DeleteFunc(slices.Clone(c.Drifts), func(d Drift) bool { return d.Table == table })
}

// Withhold returns the change that withholds some columns of a declared table, or with no reason serves them.
// They keep their places, and the rule, indexes and triggers go on using them.
func (c *Catalog) Withhold(t *Table, columns []int, reason string) *Change {
	return c.amend(func(next *Catalog) {
		changed := next.edit(t.Name)
		for _, at := range columns {
			changed.Columns[at].Withheld = reason
		}
	})
}
