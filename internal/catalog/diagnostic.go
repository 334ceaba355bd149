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

// Diagnostic is an error in a configuration that is found after decoding, by the planner or by
// Evolve.
type Diagnostic struct {
	Place           Place
	Summary, Detail string
	// SQL is the text at Place. Pos is the byte offset of the error in it plus one, or zero if
	// unknown.
	SQL string
	Pos int
	// Code is the SQLSTATE of an error in SQL.
	Code sqlerr.Code
}

func (d *Diagnostic) Error() string { return d.Summary + ": " + d.Detail }

// SQLDiagnostic wraps an error from planning sql in a *Diagnostic. It returns nil if err is nil.
func SQLDiagnostic(at Place, summary, sql string, err error) error {
	if err == nil {
		return nil
	}
	d := &Diagnostic{Place: at, Summary: summary, Detail: err.Error(), SQL: sql, Code: sqlerr.CodeOf(err)}
	if !strings.HasSuffix(d.Detail, ".") && !strings.HasSuffix(d.Detail, "?") {
		d.Detail += "."
	}
	if e, ok := errors.AsType[*sqlerr.Error](err); ok && sql != "" && e.Pos <= len(sql)+1 {
		d.Pos = e.Pos
	}
	return d
}

// Await reports whether err only names a table that a mirror may yet create. If so, it adds a note
// to c.Waiting.
func (c *Catalog) Await(err error) bool {
	d, ok := errors.AsType[*Diagnostic](err)
	if !ok || !c.HasMirror || d.Code != sqlerr.UndefinedTable {
		return false
	}
	c.Waiting = append(c.Waiting, fmt.Sprintf("The %s %q waits for a mirror: %s", d.Place.Block, d.Place.Name, d.Detail))
	return true
}
