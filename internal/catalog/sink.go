package catalog

import (
	"slices"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

// Sink is a destination for a table's changes. Since its ID was assigned, the WAL has recorded the
// whole old row of every change to that table.
type Sink struct {
	ID         uint32 `json:"id"`
	Name       string `json:"name"`
	Table      string `json:"table"`
	AppendOnly bool   `json:"append_only,omitempty"`
}

// Sink returns the sink of that name, or nil.
func (c *Catalog) Sink(name string) *Sink {
	if i := slices.IndexFunc(c.Sinks, func(s Sink) bool { return s.Name == name }); i >= 0 {
		return &c.Sinks[i]
	}
	return nil
}

// HasSink reports whether any sink follows the table.
func (c *Catalog) HasSink(t *Table) bool {
	return slices.ContainsFunc(c.Sinks, func(s Sink) bool { return s.Table == t.Name })
}

// AppendOnly returns the error of updating or deleting a row of the table, if one of its sinks takes only inserts.
func (c *Catalog) AppendOnly(t *Table) error {
	for _, s := range c.Sinks {
		if s.AppendOnly && s.Table == t.Name {
			return sqlerr.New(sqlerr.NotSupported,
				"NOT_SUPPORTED: sink %q is append_only, so rows of table %q can be inserted, but not updated or deleted", s.Name, t.Name)
		}
	}
	return nil
}

// ResetSink returns the change that has a sink start again from a snapshot.
func (c *Catalog) ResetSink(name string) *Change {
	return c.amend(func(next *Catalog) { next.Sink(name).ID = next.newID() })
}

func (e *evolution) sinks(wanted *Catalog) {
	for _, s := range wanted.Sinks {
		if old := e.stored.Sink(s.Name); old != nil && old.Table == s.Table {
			s.ID = old.ID
		} else {
			s.ID = e.newID()
			e.step("Start sink %q from a snapshot of table %q.", s.Name, s.Table)
		}
		e.Next.Sinks = append(e.Next.Sinks, s)
	}
	for _, s := range e.stored.Sinks {
		if wanted.Sink(s.Name) == nil {
			e.step("Stop sink %q. What it has delivered stays where it is.", s.Name)
		}
	}
}
