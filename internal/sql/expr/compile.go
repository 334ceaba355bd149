package expr

import (
	"errors"
	"strconv"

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
		return truthTest(x, null, n.Op == syntax.IsNull), nil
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
	return truthTest(x, against, want), nil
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
		return connect(n.Op, left, right), nil
	}
	args, err := c.all(n.Left, n.Right)
	if err != nil {
		return nil, err
	}
	switch {
	case n.Op == syntax.IsDistinct || n.Op == syntax.IsNotDistinct:
		return distinct(args[0], args[1], n.Op == syntax.IsDistinct)
	case outcomes[n.Op] != 0:
		return compare(n.Op, args[0], args[1])
	case n.Op == "||":
		return concatenate(args[0], args[1])
	}
	return invoke(string(n.Op), args...)
}

func (c compiler) cast(n *syntax.Cast) (*Expr, error) {
	to, err := value.ParseType(n.Type)
	if err != nil {
		return nil, err
	}
	x, err := c.compile(n.X)
	if err != nil {
		return nil, err
	}
	return cast(x, to, explicit)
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

func (c compiler) call(n *syntax.Call) (*Expr, error) {
	if n.Known != nil {
		return c.compile(n.Known)
	}
	if IsAggregate(n.Name) {
		return nil, sqlerr.New(sqlerr.Grouping, "the aggregate function %s is not allowed here", n.Name)
	}
	args, err := c.all(n.Args...)
	if err != nil {
		return nil, err
	}
	e, err := callFunction(n.Name, args)
	if err == nil && (n.Star || n.Distinct || n.OrderBy != nil || n.Filter != nil) {
		return nil, sqlerr.New(sqlerr.WrongObjectType,
			"%s is not an aggregate function, so it takes no *, DISTINCT, ORDER BY or FILTER", n.Name)
	}
	return e, err
}

// callFunction deals with the functions whose arguments have no fixed types
// or number, and leaves the others to invoke.
func callFunction(name string, args []*Expr) (*Expr, error) {
	switch n := len(args); {
	case name == "coalesce" && n > 0:
		return coalesce(args)
	case name == "nullif" && n == 2:
		return nullIf(args[0], args[1])
	case name == "greatest" && n > 0:
		return extreme(args, 1)
	case name == "least" && n > 0:
		return extreme(args, -1)
	case name == "concat" && n > 0:
		return joinText(Const(value.NewText(""), tText), args), nil
	case name == "concat_ws" && n > 1 && isText(args[0]):
		return joinText(args[0], args[1:]), nil
	case name == "date" && n == 1:
		return cast(args[0], tDate, explicit)
	case name == "pg_typeof" && n == 1:
		return Const(value.NewText(unbounded(args[0].Type).String()), tText), nil
	}
	if e, err := callJSON(name, args); e != nil || err != nil {
		return e, err
	}
	return invoke(name, args...)
}
