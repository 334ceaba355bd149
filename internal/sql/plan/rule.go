package plan

import (
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// Rule is the plan that a pipeline runs for each event.
type Rule struct {
	*Statement
	// The frames of the event's rows. OpSlot holds the name of its operation.
	Event, Before, Meta *algebra.Frame
	OpSlot              int
	// ReadsOp says that the rule can tell a delete from an insert.
	ReadsOp bool
	// Defaults has, where the pipeline declares one, the value of a column that an event lacks.
	Defaults []*expr.Expr
	// Lookup is set only for the default rule. It holds the row whose key is looked up: the event's
	// row, or its before-image if the event changed the key.
	Lookup *algebra.Frame
}

func (p *planner) newRule(columns []catalog.Column) (*Rule, *scope) {
	r := &Rule{OpSlot: p.newSlot()}
	p.statement.rule = true
	var before, meta *relation
	r.Event, p.event = p.newFrame("event", columns)
	r.Before, before = p.newFrame("before", columns)
	r.Meta, meta = p.newFrame("", change.MetaColumns)
	for _, c := range append(meta.columns, Column{
		Name:   "_op",
		Type:   value.Type{Kind: value.Text},
		Slot:   r.OpSlot,
		hidden: true,
	}) {
		if !slices.Contains(columnNames(p.event.columns), c.Name) {
			p.event.columns = append(p.event.columns, c)
		}
	}
	p.atEnd = append(p.atEnd, func() { r.ReadsOp = p.used[r.OpSlot] })
	in := p.newScope(nil, p.event, before)
	in.bare = p.event.columns
	return r, in
}

// DefaultRule plans the rule that upserts by primary key and deletes on a delete. where, unless
// empty, is a condition on the rows to keep. An error in it is a *catalog.Diagnostic.
func DefaultRule(c Context, t *catalog.Table, where string, asked Strategy) (_ *Rule, err error) {
	defer catch(&err)
	const at = syntax.At(0)
	c.configured = true
	p := newPlanner(c)
	r, in := p.newRule(t.Columns)
	w := p.newWriter(at, t, t.Name, in)
	w.Source = &algebra.Single{}
	w.Timing = AtOnce
	w.whole = !t.Keyless() && where == ""

	var sought *relation
	r.Lookup, sought = p.newFrame("event", t.Columns)
	opIs := func(op syntax.Op) syntax.Expr {
		column := p.boundRef(at, "", Column{Name: "_op", Type: value.Type{Kind: value.Text}, Slot: r.OpSlot})
		return &syntax.Binary{Op: op, Left: column, Right: &syntax.Literal{Kind: syntax.String, Text: change.Delete.String()}}
	}
	setAll := func(clause *Clause) {
		for i := range t.Columns {
			if t.Columns[i].FromEvents() {
				clause.Values[i] = p.use(p.event.columns[i].expr())
			}
		}
	}
	if !t.Keyless() {
		w.match(leaf(nil, sought), func(target *source) (on []*expr.Expr) {
			for _, i := range t.Key {
				on = append(on, in.condition(&syntax.Binary{
					Op:    syntax.Eq,
					Left:  p.boundRef(at, "", target.columns[i]),
					Right: p.boundRef(at, "event", sought.columns[i]),
				}))
			}
			return on
		})
		w.addClause(&Clause{Matched: true, Op: change.Delete}, opIs(syntax.Eq), in)
		setAll(w.addClause(&Clause{Matched: true, Op: change.Update, sameKey: true}, nil, in))
	}
	setAll(w.addClause(&Clause{Op: change.Insert}, opIs(syntax.Ne), in))
	w.finishWrite(nil, asked)
	if where != "" {
		err := attempt(catalog.Place{}, "condition", where, func() {
			w.Keep = p.newScope(nil, w.result).condition(parseExpr(where))
		})
		if err != nil {
			return nil, err
		}
	}
	r.Statement = p.finish()
	return r, nil
}

// SQLRule plans a rule's text. With no columns given, `event` has those of the rule's target.
func SQLRule(c Context, sql string, columns []catalog.Column, asked Strategy) (_ *Rule, err error) {
	defer catch(&err)
	statements, err := syntax.Parse(sql)
	if err != nil {
		return nil, err
	}
	if len(statements) != 1 {
		fail(syntax.At(0), sqlerr.Syntax, "a rule is one statement, not %d", len(statements))
	}
	c.configured = true
	p := newPlanner(c)
	s := statements[0]
	target := syntax.Target(s)
	if target == nil {
		fail(s, sqlerr.NotSupported, "a rule must write: INSERT, UPSERT, REPLACE, MERGE, UPDATE or DELETE")
	}
	var defaults []*expr.Expr
	for i, c := range columns {
		if c.Default != "" {
			defaults = append(defaults, make([]*expr.Expr, len(columns)-len(defaults))...)
			place := catalog.Place{Part: "default", PartName: c.Name}
			err := attempt(place, "default", c.Default, func() { defaults[i] = p.columnDefault(c) })
			if err != nil {
				return nil, err
			}
		}
	}
	if columns == nil {
		columns = slices.DeleteFunc(slices.Clone(p.storedTable(target.Name).Visible()), func(c catalog.Column) bool { return c.Computed() })
	}
	r, in := p.newRule(columns)
	r.Defaults = defaults
	p.write(s, in, asked)
	if p.statement.Write.Returning != nil {
		fail(s, sqlerr.NotSupported, "a rule has nobody to return rows to; remove RETURNING")
	}
	r.Statement = p.finish()
	if c.Catalog.Shards > 0 {
		r.requireLocalRule()
	}
	return r, nil
}
