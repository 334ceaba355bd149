package plan

import (
	"errors"
	"slices"
	"strings"
	"unicode"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/suggest"
	"github.com/ingestd/ingestd/internal/value"
)

// Sizes returns the size of a table.
type Sizes func(table uint32) change.Size

// Context is what a statement is planned against.
type Context struct {
	Catalog *catalog.Catalog
	// Size may be nil. It affects only the estimates in EXPLAIN.
	Size Sizes
	// Params are the types of $1, $2 and so on.
	Params []value.Type

	// configured says that the SQL is from the configuration, which outlasts the renaming of a mirrored column.
	configured bool
}

// planner plans one statement. Its methods report an error by panicking with a failure, which catch
// turns back into an error.
type planner struct {
	Context
	// statement is allocated apart, or a plan would keep its planner and the catalog in memory.
	statement *Statement
	used      []bool // by slot
	// bound caches nodes that are already resolved: subqueries, which must be planned only once,
	// and column references that the planner synthesised.
	bound map[syntax.Expr]*expr.Expr
	// open has, for each subquery being planned, the slots outside it that it reads.
	open [][]int
	// event is the table of a rule's one event.
	event *relation
	// atEnd is work that must wait until it is known which slots are used.
	atEnd []func()
}

type failure struct{ err error }

func catch(err *error) {
	switch r := recover().(type) {
	case nil:
	case failure:
		*err = r.err
	default:
		panic(r)
	}
}

type positioned interface{ Pos() int }

func fail(at positioned, code sqlerr.Code, format string, args ...any) {
	panic(failure{sqlerr.At(at.Pos(), code, format, args...)})
}

// check fails if err is not nil, and gives it the position of at if it has none.
func check(at positioned, err error) {
	if e, ok := errors.AsType[*sqlerr.Error](err); ok && e.Pos == 0 {
		fail(at, e.Code, "%s", e.Message)
	}
	if err != nil {
		panic(failure{err})
	}
}

func newPlanner(c Context) *planner {
	return &planner{Context: c, statement: new(Statement), bound: map[syntax.Expr]*expr.Expr{}}
}

// Plan plans an ad hoc statement.
func Plan(c Context, s syntax.Statement) (_ *Statement, err error) {
	defer catch(&err)
	return newPlanner(c).plan(s, nil), nil
}

// InferParams returns the types of a statement's parameters. One that c leaves
// out or unknown takes the type that its first use asks for, or else is text.
func InferParams(c Context, s syntax.Statement) ([]value.Type, error) {
	types := make([]value.Type, max(len(c.Params), s.Head().Params))
	copy(types, c.Params)
	if !slices.Contains(types, value.Type{}) {
		return types, nil
	}
	c.Params = types
	_, err := Plan(c, s)
	for i := range types {
		if types[i].Kind == value.Null {
			types[i].Kind = value.Text
		}
	}
	return types, err
}

func (p *planner) plan(s syntax.Statement, outer *scope) *Statement {
	switch s := s.(type) {
	case syntax.Query:
		p.statement.Query, p.statement.Columns = p.query(s, outer, queryOptions{})
		p.useColumns(p.statement.Columns)
	case *syntax.Abort:
		from := p.source(s.From, outer, false)
		p.statement.Query = p.build(from, from.scope(p, outer).conjuncts(s.Where))
		p.statement.Abort = &s.Message
	default:
		p.write(s, outer, "")
	}
	return p.finish()
}

func (p *planner) finish() *Statement {
	for _, work := range p.atEnd {
		work()
	}
	p.statement.Slots = len(p.used)
	return p.statement
}

func (p *planner) newSlot() int {
	p.used = append(p.used, false)
	return len(p.used) - 1
}

// newFrame gives slots to a stored row, and returns the relation that names them.
func (p *planner) newFrame(name string, columns []catalog.Column) (*Frame, *relation) {
	f := &Frame{Base: len(p.used), Columns: columns}
	r := &relation{name: name}
	for _, c := range columns {
		r.columns = append(r.columns, p.columnOf(c, p.newSlot()))
	}
	p.atEnd = append(p.atEnd, func() {
		for at := range columns {
			if p.used[f.Base+at] {
				f.Used = append(f.Used, at)
			}
		}
	})
	return f, r
}

// columnOf returns a stored column as a statement sees it.
func (p *planner) columnOf(c catalog.Column, slot int) Column {
	column := Column{Name: c.Name, Type: c.Type, Slot: slot, hidden: c.Hidden}
	if !p.configured || c.Replaced {
		c.Formerly = nil
	}
	// The SQL of a configuration was written for a declared table's columns, and goes on with them.
	withheld := c.Withheld != "" && !p.configured
	column.hidden = column.hidden || withheld
	if c.Lineage != "" || withheld {
		column.stored = new(c)
	}
	return column
}

// use notes that the plan evaluates e.
func (p *planner) use(e *expr.Expr) *expr.Expr {
	for _, slot := range e.Slots() {
		p.used[slot] = true
	}
	return e
}

func (p *planner) useColumns(columns []Column) {
	for _, c := range columns {
		p.used[c.Slot] = true
	}
}

// keepUsed sets list, at the end, to the slots of those columns that turned out to be used.
func (p *planner) keepUsed(list *[]int, columns []Column) {
	p.atEnd = append(p.atEnd, func() {
		for _, c := range columns {
			if p.used[c.Slot] && !slices.Contains(*list, c.Slot) {
				*list = append(*list, c.Slot)
			}
		}
	})
}

func (c Column) expr() *expr.Expr { return expr.Column(c.Slot, c.Type, c.Name) }

// boundRef returns a reference that resolves to c in any scope.
func (p *planner) boundRef(at positioned, table string, c Column) syntax.Expr {
	ref := &syntax.ColumnRef{At: syntax.At(at.Pos()), Table: ident(table), Name: ident(c.Name)}
	p.bound[ref] = c.expr()
	return ref
}

// ident returns a name as a user would write it.
func ident(name string) syntax.Ident {
	return syntax.Ident{Name: name, Quoted: strings.ContainsFunc(name, func(r rune) bool {
		return r != '_' && r != '.' && !unicode.IsLower(r) && !unicode.IsDigit(r)
	})}
}

// find returns the position of the name that id refers to, preferring its exact spelling, or -1.
func find(id syntax.Ident, names []string) int {
	if i := slices.Index(names, id.Name); i >= 0 {
		return i
	}
	return slices.IndexFunc(names, id.Matches)
}

// withoutSchema takes off the `public.` that PostgreSQL's clients put before a table's name.
func withoutSchema(name syntax.Ident) syntax.Ident {
	schema := name
	var rest string
	schema.Name, rest, _ = strings.Cut(name.Name, ".")
	if rest != "" && schema.Matches("public") {
		name.Name = rest
	}
	return name
}

func (p *planner) table(name syntax.Ident) *catalog.Table {
	names := p.Catalog.TableNames()
	i := find(name, names)
	if i < 0 {
		i = find(withoutSchema(name), names)
	}
	if i < 0 {
		fail(name, sqlerr.UndefinedTable, "table %q does not exist. %s", name.Name, suggest.Name(name.Name, names))
	}
	t := p.Catalog.Tables[i]
	if t.Backfilling() {
		failBackfilling(name, catalog.Backfill{Table: t})
	}
	return t
}

func failBackfilling(at positioned, f catalog.Backfill) {
	fail(at, sqlerr.NotReady, "%s is still being backfilled; `ingestd status` shows how far it is", f)
}

func assign(at positioned, e *expr.Expr, t value.Type, column string) *expr.Expr {
	e, err := expr.Assign(e, t, column)
	check(at, err)
	return e
}
