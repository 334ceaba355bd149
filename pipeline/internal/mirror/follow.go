package mirror

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/format"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/schema"
)

// follow returns the table of a source's schema, after making or extending it.
func (m *Mirror) follow(s *format.Schema, topic string, ahead bool) (table string, err error) {
	name, declared := m.config.Mirror.Table(s.Table, s.Name)
	if declared {
		if excluded := m.config.Mirror.Excluded(s.Table, name, m.engine.Catalog().Table(name).Columns); excluded != nil {
			return "", fmt.Errorf("table %q is declared with column %q, which exclude names; remove one of the two", name, excluded[0])
		}
		return name, m.refreshRoute(name)
	}
	for _, pattern := range m.config.Mirror.UnmatchedPatterns(s.Table, name, s.Columns) {
		m.log.Warn("the configuration may not mean this", "event", "config_warning",
			"warning", fmt.Sprintf("exclude has %q, but table %q has no such column at the source.", pattern, s.Table))
	}
	extended, err := m.extended(m.engine.Catalog(), name, s, topic)
	switch {
	case err != nil:
		return "", err
	case extended != nil && ahead:
		return "", ErrAhead
	case extended != nil:
		if err := m.engine.Do(func(tx *commit.Tx) error { return m.extend(tx, name, s, topic) }); err != nil {
			return "", err
		}
	}
	return name, m.refreshRoute(name)
}

// extend works the change out again, since the applier's catalog may be newer.
func (m *Mirror) extend(tx *commit.Tx, name string, s *format.Schema, topic string) error {
	extended, err := m.extended(tx.Catalog(), name, s, topic)
	if extended == nil {
		return err
	}
	// Among the stored tables, Define takes it for one that a mirror has made.
	withTable := tx.Catalog().Clone()
	withTable.Tables = slices.DeleteFunc(withTable.Tables, func(t *catalog.Table) bool { return t.Name == name })
	withTable.Tables = append(withTable.Tables, extended)
	wanted, err := schema.Define(m.pipeline.Whole, withTable, m.engine.Now())
	if err != nil {
		return err
	}
	change, err := schema.EvolveTo(m.engine, m.pipeline.Whole, wanted, tx.Catalog(), tx)
	if err != nil {
		return err
	}
	return tx.ChangeCatalog(change)
}

// extended returns the table that can hold a schema's rows, or nil if the catalog's can.
func (m *Mirror) extended(c *catalog.Catalog, name string, s *format.Schema, topic string) (*catalog.Table, error) {
	var stored *catalog.Table
	if i := slices.IndexFunc(c.Tables, func(t *catalog.Table) bool { return strings.EqualFold(t.Name, name) }); i >= 0 {
		stored = c.Tables[i]
	}
	if err := m.checkName(c, stored, name, s); err != nil {
		return nil, err
	}
	key := m.keyOf(s)
	if stored == nil && key == nil {
		return nil, fmt.Errorf("its messages have no key; add keys = { %q = [\"id\"] } to the mirror block, with its key's columns, or with none for a table that only grows", s.Name)
	}
	excluded := m.config.Mirror.Excluded(s.Table, name, s.Columns)
	if err := schema.CheckExcluded(excluded, key); err != nil {
		return nil, err
	}
	columns := slices.DeleteFunc(slices.Clone(s.Columns), func(c catalog.Column) bool { return slices.Contains(excluded, c.Name) })
	if stored == nil && len(columns) == 0 {
		return nil, errors.New("exclude names all its columns; leave the table out with source_table")
	}
	followed, err := catalog.ExtendMirror(stored, columns, key)
	if err != nil {
		return nil, fmt.Errorf("%w; declare table %q with columns that fit and list it under `declared` in the mirror block, or drop it with drop_tables and read its topic again", err, name)
	}
	if followed == stored && stored.Mirror.Pipeline == m.pipeline.ID {
		return nil, nil
	}
	extended := *followed
	extended.Name = name
	extended.Mirror = &catalog.Mirror{Pipeline: m.pipeline.ID, Source: s.Table, Bare: s.Name, Topic: topic}
	return &extended, nil
}

// keyOf returns the key's columns. The list is empty for a table that is said to have none, and nil if nothing tells.
func (m *Mirror) keyOf(s *format.Schema) []string {
	key, configured := m.config.Mirror.Key(s.Table, s.Name)
	switch {
	case !configured:
		return s.Key
	case key == nil:
		return []string{}
	}
	return key
}

// checkName refuses a name that a source's table cannot have here. stored is the table that has it, or nil.
func (m *Mirror) checkName(c *catalog.Catalog, stored *catalog.Table, name string, s *format.Schema) error {
	rename := fmt.Sprintf("give it another with rename = { %q = \"…\" } in the mirror block", s.Table)
	switch {
	case slices.Contains(m.pipeline.Whole.Catalog.DropTables, name):
		return fmt.Errorf("drop_tables lists %q; take it out of that list, or leave its topic out", name)
	case stored == nil && (name == "" || name[0] == '_'):
		return fmt.Errorf("a table cannot have the name %q; %s", name, rename)
	case stored == nil:
		return nil
	case stored.Mirror == nil:
		return fmt.Errorf("its name clashes with the declared table %q; %s, or write into that table with declared = [%[1]q]", stored.Name, rename)
	case stored.Name != name || stored.Mirror.Source != s.Table || m.ownedElsewhere(c, stored):
		return fmt.Errorf("its name clashes with table %q, which mirrors %q from topic %q; %s", stored.Name, stored.Mirror.Source, stored.Mirror.Topic, rename)
	}
	return nil
}

func (m *Mirror) ownedElsewhere(c *catalog.Catalog, t *catalog.Table) bool {
	owner := c.PipelineByID(t.Mirror.Pipeline)
	return owner != nil && owner.ID != m.pipeline.ID && !owner.Removed
}
