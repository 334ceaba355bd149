package expr

import (
	"errors"
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// Scope gives meaning to what an expression cannot know by itself: columns,
// parameters, aggregates, grouped expressions and subqueries.
type Scope interface {
	// Bind is offered every node before the nodes inside it. It returns nil and
	// no error to have the node compiled as usual.
	Bind(syntax.Expr) (*Expr, error)
}

// Compile types an expression. With a nil scope nothing is bound. As in
// PostgreSQL, a constant part that fails, such as 1/0, fails here.
func Compile(node syntax.Expr, scope Scope) (*Expr, error) {
	return finish(compiler{scope}.compile(node))
}

// Condition compiles an expression that must be boolean.
func Condition(node syntax.Expr, scope Scope) (*Expr, error) {
	return finish(compiler{scope}.boolean(node, "a condition"))
}

// finish ends a compilation, and reports a constant-folding error that no condition has ruled out.
func finish(e *Expr, err error) (*Expr, error) {
	if err == nil {
		err = e.foldErr
	}
	if err != nil {
		return nil, err
	}
	return e, nil
}

type compiler struct{ scope Scope }

func (c compiler) compile(node syntax.Expr) (*Expr, error) {
	if c.scope != nil {
		if e, err := c.scope.Bind(node); e != nil || err != nil {
			return e, locate(err, node)
		}
	}
	e, err := c.node(node)
	if err != nil {
		return nil, locate(err, node)
	}
	if e.foldErr != nil {
		e.foldErr = locate(e.foldErr, node)
	}
	return e, nil
}

// locate gives an error the position of node, unless it already has one.
func locate(err error, node syntax.Expr) error {
	if e, ok := errors.AsType[*sqlerr.Error](err); ok && e.Pos == 0 {
		return sqlerr.At(node.Pos(), e.Code, "%s", err)
	}
	return err
}

func (c compiler) all(nodes ...syntax.Expr) ([]*Expr, error) {
	es := make([]*Expr, len(nodes))
	for i, node := range nodes {
		var err error
		if es[i], err = c.compile(node); err != nil {
			return nil, err
		}
	}
	return es, nil
}

func (c compiler) boolean(node syntax.Expr, what string) (*Expr, error) {
	e, err := c.compile(node)
	if err != nil {
		return nil, err
	}
	if e.Type != tBool && !e.unknown() {
		return nil, sqlerr.At(node.Pos(), sqlerr.DatatypeMismatch, "%s must be of type boolean, not %s", what, e.Type)
	}
	return cast(e, tBool, implicit)
}

func (c compiler) node(node syntax.Expr) (*Expr, error) {
	switch n := node.(type) {
	case *syntax.Literal:
		return literal(n)
	case *syntax.Unary:
		return c.unary(n)
	case *syntax.Binary:
		return c.binary(n)
	case *syntax.Between:
		return c.between(n)
	case *syntax.In:
		return c.in(n)
	case *syntax.Like:
		return c.like(n)
	case *syntax.Case:
		return c.caseExpr(n)
	case *syntax.Cast:
		return c.cast(n)
	case *syntax.Call:
		return c.call(n)
	case *syntax.Quantified:
		return c.quantified(n)
	case *syntax.Array:
		return c.array(n, value.Type{})
	case *syntax.Subscript:
		return c.subscript(n)
	case *syntax.Row:
		return c.row(n)
	case *syntax.FieldRef:
		return c.field(n)
	case *syntax.ColumnRef:
		return nil, sqlerr.New(sqlerr.UndefinedColumn, "column %s does not exist", syntax.Format(n))
	case *syntax.SourceRef:
		return nil, sqlerr.New(sqlerr.Syntax, "%s can be used only after ON DUPLICATE", syntax.Format(n))
	case *syntax.Param:
		return nil, sqlerr.New(sqlerr.UndefinedParameter, "there is no parameter $%d", n.Number)
	case *syntax.Subquery:
		return nil, sqlerr.New(sqlerr.NotSupported, "a subquery is not supported here")
	}
	return nil, sqlerr.New(sqlerr.Syntax, "%s is not allowed here", syntax.Format(node))
}

func literal(n *syntax.Literal) (*Expr, error) {
	switch n.Kind {
	case syntax.Bool:
		return Const(value.NewBool(n.Text == "true"), tBool), nil
	case syntax.String:
		e := Const(value.NewText(n.Text), value.Type{})
		e.pos = n.Pos() + 1
		return e, nil
	case syntax.Number:
		if i, err := strconv.ParseInt(n.Text, 10, 64); err == nil {
			if tInt.HoldsInt(i) {
				return Const(value.NewInt(i), tInt), nil
			}
			return Const(value.NewInt(i), tBigint), nil
		}
		v, err := value.Parse(tDecimal, n.Text)
		return Const(v, tDecimal), err
	}
	return Const(null, value.Type{}), nil
}

func (c compiler) unary(n *syntax.Unary) (*Expr, error) {
	switch n.Op {
	case syntax.Not:
		x, err := c.boolean(n.X, "the argument of NOT")
		if err != nil {
			return nil, err
		}
		return negateIf(true, x), nil
	case syntax.IsNull, syntax.IsNotNull:
		x, err := c.compile(n.X)
		if err != nil {
			return nil, err
		}
		if x.Type.Kind == value.Record {
			return rowNullTest(n.Op, x), nil
		}
		return NullTest(n.Op, x), nil
	case syntax.IsTrue, syntax.IsNotTrue:
		return c.truthTest(n, value.NewBool(true), n.Op == syntax.IsTrue)
	case syntax.IsFalse, syntax.IsNotFalse:
		return c.truthTest(n, value.NewBool(false), n.Op == syntax.IsFalse)
	case syntax.IsUnknown, syntax.IsNotUnknown:
		return c.truthTest(n, null, n.Op == syntax.IsUnknown)
	}
	x, err := c.compile(n.X)
	if err != nil {
		return nil, err
	}
	return invoke(string(n.Op), x)
}

func (c compiler) truthTest(n *syntax.Unary, against value.Value, want bool) (*Expr, error) {
	x, err := c.boolean(n.X, "the argument of "+string(n.Op))
	if err != nil {
		return nil, err
	}
	return truthTest(n.Op, x, against, want), nil
}

func (c compiler) binary(n *syntax.Binary) (*Expr, error) {
	if n.Op == syntax.And || n.Op == syntax.Or {
		what := "an argument of " + string(n.Op)
		left, err := c.boolean(n.Left, what)
		if err != nil {
			return nil, err
		}
		right, err := c.boolean(n.Right, what)
		if err != nil {
			return nil, err
		}
		return Connect(n.Op, left, right), nil
	}
	args, err := c.all(n.Left, n.Right)
	if err != nil {
		return nil, err
	}
	return Binary(n.Op, args[0], args[1])
}

// Binary applies an operator other than AND and OR.
func Binary(op syntax.Op, a, b *Expr) (*Expr, error) {
	distinguishes := op == syntax.IsDistinct || op == syntax.IsNotDistinct
	switch {
	case a.Op == OpRow && b.Op == OpRow && (distinguishes || outcomes[op] != 0):
		return compareRows(op, a.Args, b.Args)
	case distinguishes:
		return distinct(op, a, b)
	case outcomes[op] != 0:
		return compare(op, a, b)
	}
	sign, negated := strings.CutPrefix(string(op), "!")
	name := map[string]string{"~~": "LIKE", "~~*": "ILIKE"}[sign]
	if name == "" {
		return Call(string(op), a, b)
	}
	e, err := invoke(name, a, b)
	if err != nil {
		return nil, err
	}
	return negateIf(negated, e), nil
}

func (c compiler) cast(n *syntax.Cast) (*Expr, error) {
	to, err := value.ParseCastType(n.Type)
	if err != nil {
		return nil, err
	}
	if array, ok := n.X.(*syntax.Array); ok && to.Kind == value.Array {
		return c.array(array, to)
	}
	x, err := c.compile(n.X)
	if err != nil {
		return nil, err
	}
	return c.castTo(x, to)
}

// castTo is an explicit cast.
func (c compiler) castTo(x *Expr, to value.Type) (_ *Expr, err error) {
	toArray := to.Kind == value.Array && to.Element().NamesObject()
	if !to.NamesObject() && !toArray || x.Type == to {
		return cast(x, to, explicit)
	}
	if toArray && x.Type.Kind != value.Array {
		if x, err = cast(x, value.ArrayOf(tText), explicit); err != nil {
			return nil, err
		}
	}
	return invokeOne(to.String(), c.libraryOverloads(to.String()), []*Expr{x})
}

func (c compiler) like(n *syntax.Like) (*Expr, error) {
	nodes := []syntax.Expr{n.X, n.Pattern}
	if n.Escape != nil {
		nodes = append(nodes, n.Escape)
	}
	args, err := c.all(nodes...)
	if err != nil {
		return nil, err
	}
	name := "LIKE"
	if n.Fold {
		name = "ILIKE"
	}
	e, err := invoke(name, args...)
	if err != nil {
		return nil, err
	}
	return negateIf(n.Not, e), nil
}
