package catalog

import (
	"errors"
	"fmt"
	"strings"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

// Place names a block of the configuration, or a part of one.
type Place struct {
	Block, Name    string
	Part, PartName string
}

// Of returns the place of a setting or an inner block.
func (p Place) Of(part, name string) Place {
	p.Part = part
	p.PartName = name
	return p
}

// Diagnostic is something that a configuration asks for and cannot have.
type Diagnostic struct {
	Place           Place
	Summary, Detail string
	// Pos, unless zero, is a byte offset plus one in the SQL that stands at the place.
	SQL string
	Pos int
	// Code is the SQL's error.
	Code sqlerr.Code
}

func (m *Diagnostic) Error() string { return m.Summary + ": " + m.Detail }

// BadSQL returns the mistake of SQL that could not be planned, or nil if err is.
func BadSQL(at Place, summary, sql string, err error) error {
	if err == nil {
		return nil
	}
	m := &Diagnostic{Place: at, Summary: summary, Detail: err.Error(), SQL: sql, Code: sqlerr.CodeOf(err)}
	if !strings.HasSuffix(m.Detail, ".") && !strings.HasSuffix(m.Detail, "?") {
		m.Detail += "."
	}
	if e, ok := errors.AsType[*sqlerr.Error](err); ok && sql != "" && e.Pos <= len(sql)+1 {
		m.Pos = e.Pos
	}
	return m
}

// Await reports whether a mistake is only that of naming a table that a mirror may yet make, and notes it if so.
func (c *Catalog) Await(err error) bool {
	d, ok := errors.AsType[*Diagnostic](err)
	if !ok || !c.Open || d.Code != sqlerr.UndefinedTable {
		return false
	}
	c.Waiting = append(c.Waiting, fmt.Sprintf("The %s %q waits for a mirror: %s", d.Place.Block, d.Place.Name, d.Detail))
	return true
}
