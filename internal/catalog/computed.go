package catalog

import (
	"encoding/json"
	"fmt"
	"slices"

	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/suggest"
	"github.com/ingestd/ingestd/internal/value"
)

// Origin says which of an event's coordinates a hidden column holds.
type Origin string

// The coordinates of an event.
const (
	OriginTopic     Origin = "topic"
	OriginPartition Origin = "partition"
	OriginOffset    Origin = "offset"
)

// AddOrigin gives a table under construction the hidden columns that say which event last wrote a row.
func (t *Table) AddOrigin() {
	add := func(o Origin, typ value.Type) {
		t.Columns = append(t.Columns, Column{Name: OriginPrefix + string(o), Type: typ, Hidden: true, Origin: o})
	}
	add(OriginTopic, value.Type{Kind: value.Text})
	add(OriginPartition, value.Integer)
	add(OriginOffset, value.Bigint)
}

// OriginPrefix starts the name of each origin column.
const OriginPrefix = "_origin_"

// Computed reports whether ingestd sets the column itself, so that no event or statement can.
func (c *Column) Computed() bool { return c.Generated != "" || c.Origin != "" }

// WritableColumns returns the positions of the visible columns that events and statements give values to.
func (t *Table) WritableColumns() (positions []int) {
	for at, c := range t.Visible() {
		if !c.Computed() {
			positions = append(positions, at)
		}
	}
	return positions
}

// Generator returns the expression of a generated column over the slots of its row, or nil.
func (c *Column) Generator() *expr.Expr { return c.generator }

// Generates reports whether the table has a generated column.
func (t *Table) Generates() bool { return t.generates }

// Compile prepares a generated column of a table under construction.
func (t *Table) Compile(at int) error {
	c := &t.Columns[at]
	e, err := t.compileGenerator(c.Generated)
	if err != nil {
		return err
	}
	c.generator, err = expr.Assign(e, c.Type, c.Name)
	t.generates = true
	return err
}

func (t *Table) compileGenerator(sql string) (*expr.Expr, error) {
	node, err := syntax.ParseExpr(sql)
	if err != nil {
		return nil, err
	}
	e, err := expr.Compile(node, rowScope{t})
	if err == nil && e.Volatile() {
		return nil, sqlerr.At(node.Pos(), sqlerr.InvalidReference,
			"a generated column must follow from its row alone, not from the time or from chance; use a default")
	}
	return e, err
}

// CanGenerate reports whether the table has all that a generated column needs, and ingestd its functions and its type.
func (t *Table) CanGenerate(c Column) bool {
	e, err := t.compileGenerator(c.Generated)
	if err == nil {
		_, err = expr.Assign(e, c.Type, c.Name)
	}
	return err == nil
}

// Input returns the position of the served column that a generated one means by a name, which may be a former one, or -1.
func (t *Table) Input(ref *syntax.ColumnRef) int {
	if ref.Table.Name != "" && !ref.Table.Matches(t.Name) {
		return -1
	}
	if at := slices.IndexFunc(t.Visible(), func(c Column) bool { return ref.Name.Matches(c.Name) }); at >= 0 {
		return at
	}
	return slices.IndexFunc(t.Visible(), func(c Column) bool { return slices.ContainsFunc(c.Formerly, ref.Name.Matches) })
}

// UnmarshalJSON decodes a stored table and compiles its generated columns.
func (t *Table) UnmarshalJSON(b []byte) error {
	type plain Table
	if err := json.Unmarshal(b, (*plain)(t)); err != nil {
		return err
	}
	for at := range t.Columns {
		if t.Columns[at].Generated == "" {
			continue
		}
		if err := t.Compile(at); err != nil {
			return err
		}
	}
	return nil
}

// rowScope resolves the column names in a generated column's expression.
type rowScope struct{ *Table }

// Bind implements expr.Scope.
func (s rowScope) Bind(node syntax.Expr) (*expr.Expr, error) {
	switch node := node.(type) {
	case *syntax.Subquery, *syntax.SourceRef:
		return nil, sqlerr.At(node.Pos(), sqlerr.NotSupported, "a generated column can read only the other columns of its row")
	case *syntax.ColumnRef:
		names := Names(s.Visible())
		switch at := s.Input(node); {
		case at < 0:
			return nil, sqlerr.At(node.Pos(), sqlerr.UndefinedColumn, "column %q does not exist. %s",
				syntax.Format(node), suggest.Name(node.Name.Name, names))
		case s.Columns[at].Computed():
			return nil, sqlerr.At(node.Pos(), sqlerr.InvalidReference,
				"column %q is generated itself; repeat its expression here", names[at])
		default:
			return expr.Column(at, s.Columns[at].Type, names[at]), nil
		}
	}
	return nil, nil
}

// Generate appends a row with its generated columns recomputed. If stored is set, it computes only
// those that are absent, and one that fails becomes NULL. env is scratch space.
func (t *Table) Generate(dst []byte, cells []value.Cell, env *expr.Env, stored bool) ([]byte, error) {
	env.Row = slices.Grow(env.Row[:0], len(cells))[:len(cells)]
	dst = value.StartRow(dst, t.Version)
	for at, cell := range cells {
		e := t.Columns[at].generator
		if e == nil || stored && !cell.Unsent() {
			dst = append(dst, cell...)
			continue
		}
		for _, slot := range e.Slots() {
			env.Row[slot] = cells[slot].Value(t.Columns[slot].Type.Kind)
		}
		v, err := e.EvalStrict(env)
		switch {
		case err != nil && !stored:
			return dst, sqlerr.New(sqlerr.CodeOf(err), "generated column %q of table %q: %v", t.Columns[at].Name, t.Name, err)
		case err != nil:
			v = value.Value{}
		}
		dst = value.AppendCell(dst, v)
	}
	return dst, nil
}

// Fingerprint returns a fingerprint of a column's definition: its type and, if it is generated, its
// expression and the types of its inputs. Stored values stay valid while the fingerprint is
// unchanged.
func (t *Table) Fingerprint(at int) string {
	c := t.Columns[at]
	meaning := c.Type.Plain().String()
	if c.generator != nil {
		meaning += " as " + c.Generated
		for _, slot := range c.generator.Slots() {
			meaning += fmt.Sprintf(", %q %s", t.Columns[slot].Name, t.Columns[slot].Type.Plain())
		}
	}
	return meaning
}
