package catalog

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// A mirrored table has two layers. Its events give it the columns that Streamed returns. Over
// those lies its shape: what the configuration asks for, and what the upstream's catalog adds.

// Shape is what a configuration asks of a mirrored table.
type Shape struct {
	Name string
	// Place is the pipeline's block.
	Place   Place
	Indexes []*Index
	// Columns are generated ones to add, and others that give a streamed column another type.
	Columns []Column
	Origin  bool
	// Excluded names columns that the table must not have. None is part of its key.
	Excluded []string
}

// Streamed returns a mirrored table with only what its events have given it.
func (t *Table) Streamed() *Table {
	streamed := t.clone()
	streamed.Indexes = nil
	streamed.generates = false
	streamed.editColumns(func(columns []Column) []Column {
		return slices.DeleteFunc(columns, func(c Column) bool { return c.Computed() })
	})
	for at := range streamed.Columns {
		if c := &streamed.Columns[at]; c.StreamedType != (value.Type{}) {
			c.Type = c.StreamedType
			c.StreamedType = value.Type{}
			c.Encoding = ""
		}
	}
	return streamed
}

// editColumns replaces the columns of a table under construction, and keeps its key.
func (t *Table) editColumns(edit func([]Column) []Column) {
	key := t.Names(t.Key)
	t.Columns = edit(t.Columns)
	t.Key = nil
	for _, column := range key {
		t.Key = append(t.Key, t.Column(column))
	}
}

// Retype returns the type and the encoding that a streamed column of a mirrored table is to have in the place of its own.
func (s *Shape) Retype(m *Mirror, c *Column) (to Retype, found bool) {
	for _, name := range append([]string{c.Name}, c.Formerly...) {
		if i := slices.IndexFunc(s.Columns, func(o Column) bool { return o.Generated == "" && strings.EqualFold(o.Name, name) }); i >= 0 {
			return Retype{From: c.Type, To: s.Columns[i].Type, Encoding: s.Columns[i].Encoding}, true
		}
	}
	to, found = m.Upstream.Types[c.Identity()]
	return to, found && to.From == c.Type
}

// Wanted returns the stored mirror table t with a shape. What needs a column that
// t does not serve is left out, and described in waiting. The error joins *Diagnostics.
func (t *Table) Wanted(shape Shape) (wanted *Table, waiting []string, err error) {
	s := &shaper{Shape: shape, Table: t.Streamed()}
	s.Table.Name = shape.Name
	s.RenamedFrom = t.Name
	s.DropColumns = shape.Excluded
	s.editColumns(func(columns []Column) []Column {
		return slices.DeleteFunc(columns, func(c Column) bool { return slices.Contains(shape.Excluded, c.Name) })
	})
	s.retype()
	s.addGenerated()
	for _, index := range shape.Indexes {
		s.addIndex(*index)
	}
	if shape.Origin {
		s.AddOrigin()
	}
	return s.Table, s.waiting, errors.Join(s.diagnostics...)
}

// shaper is the state of one call of Wanted.
type shaper struct {
	Shape
	*Table
	waiting     []string
	diagnostics []error
}

func (s *shaper) wait(what string, column string) {
	s.waiting = append(s.waiting, fmt.Sprintf("%s waits for table %q to have a column %q.", what, s.Table.Name, column))
}

func (s *shaper) retype() {
	for at := range s.Table.Columns {
		c := &s.Table.Columns[at]
		if to, found := s.Retype(s.Mirror, c); found && c.FromEvents() {
			c.StreamedType = c.Type
			c.Type = to.To
			c.Encoding = to.Encoding
		}
	}
	for _, c := range s.Shape.Columns {
		if c.Generated == "" && s.Configured(c.Name) < 0 {
			s.wait(fmt.Sprintf("The type %s", c.Type), c.Name)
		}
	}
}

func (s *shaper) addGenerated() {
	for _, c := range s.Shape.Columns {
		if c.Generated == "" {
			continue
		}
		what := fmt.Sprintf("Generated column %q", c.Name)
		if s.hasColumn(c.Name) {
			s.waiting = append(s.waiting, fmt.Sprintf("%s is left out, as table %q has a column of that name at the source.", what, s.Table.Name))
		} else if _, ok := s.plan(what, s.Place.Of("generated", c.Name), c.Generated, c.Type); ok {
			s.addVisible(c)
		}
	}
	for _, c := range s.Mirror.Upstream.Generated {
		if !s.hasColumn(c.Name) && !slices.Contains(s.Excluded, c.Name) && s.CanGenerate(c) {
			s.addVisible(c)
		}
	}
}

func (s *shaper) hasColumn(name string) bool {
	return slices.ContainsFunc(s.Table.Columns, func(c Column) bool { return strings.EqualFold(c.Name, name) })
}

func (s *shaper) addVisible(c Column) {
	s.editColumns(func(columns []Column) []Column { return slices.Insert(columns, len(s.Visible()), c) })
}

// plan returns the type of an expression over the row, and reports false if it has to wait or is wrong. as is unset for any type.
func (s *shaper) plan(what string, place Place, sql string, as value.Type) (value.Type, bool) {
	e, err := s.compileGenerator(sql)
	if err == nil && as != (value.Type{}) {
		e, err = expr.Assign(e, as, "")
	}
	if err == nil && as == (value.Type{}) && !e.Type.Storable() {
		err = sqlerr.New(sqlerr.NotSupported, "an index cannot hold type %s; list its parts, or cast it", e.Type)
	}
	switch {
	case sqlerr.CodeOf(err) == sqlerr.UndefinedColumn:
		s.wait(what, s.firstUnserved(sql))
	case err != nil:
		s.diagnostics = append(s.diagnostics, SQLDiagnostic(place, "Invalid expression", sql, err))
	default:
		return e.Type, true
	}
	return value.Type{}, false
}

// firstUnserved returns the first name in an expression that is not one of a served column.
func (s *shaper) firstUnserved(sql string) (name string) {
	node, _ := syntax.ParseExpr(sql) // it has been parsed before
	syntax.Walk(node, func(e syntax.Expr) bool {
		if ref, ok := e.(*syntax.ColumnRef); ok && name == "" && s.Input(ref) < 0 {
			name = ref.Name.Name
		}
		return name == ""
	})
	return name
}

// IsExpression reports whether an entry in the columns of a mirror's index is an expression, unless a column has that name.
func IsExpression(entry string) bool { return strings.Contains(entry, "(") }

func (s *shaper) addIndex(x Index) {
	what := fmt.Sprintf("Index %q", x.Name)
	var computed []Column
	for _, entry := range x.ColumnNames {
		at := s.Configured(entry)
		switch {
		case at < 0 && IsExpression(entry):
			t, ok := s.plan(what, s.Place.Of("index", x.Name), entry, value.Type{})
			if !ok {
				return
			}
			at = len(s.Table.Columns) + len(computed)
			computed = append(computed, Column{Name: entry, Type: t, Generated: entry, Hidden: true})
		case at < 0 || s.Table.Columns[at].Withheld != "" || s.Table.Columns[at].Replaced:
			s.wait(what, entry)
			return
		}
		x.Columns = append(x.Columns, at)
	}
	s.Table.Columns = append(s.Table.Columns, computed...)
	s.Table.Indexes = append(s.Table.Indexes, &x)
}
