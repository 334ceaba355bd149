package syntax

// Walk calls visit for e and, as long as visit returns true, for the
// expressions inside it. It does not enter the query of a Subquery, whose names
// have a scope of their own. A nil e is not visited.
func Walk(e Expr, visit func(Expr) bool) {
	if e == nil || !visit(e) {
		return
	}
	walk := func(children ...Expr) {
		for _, child := range children {
			Walk(child, visit)
		}
	}
	switch e := e.(type) {
	case *Unary:
		walk(e.X)
	case *Binary:
		walk(e.Left, e.Right)
	case *Between:
		walk(e.X, e.Low, e.High)
	case *In:
		walk(e.X)
		walk(e.List...)
	case *Like:
		walk(e.X, e.Pattern, e.Escape)
	case *Case:
		walk(e.Operand)
		for _, w := range e.Whens {
			walk(w.Condition, w.Result)
		}
		walk(e.Else)
	case *Cast:
		walk(e.X)
	case *Call:
		walk(e.Args...)
		for _, o := range e.OrderBy {
			walk(o.Expr)
		}
		walk(e.Filter)
		if w := e.Over; w != nil {
			walk(w.PartitionBy...)
			for _, o := range w.OrderBy {
				walk(o.Expr)
			}
		}
	case *Quantified:
		walk(e.X, e.Array)
	case *Array:
		walk(e.Elements...)
	case *Subscript:
		walk(e.X, e.Low, e.High)
	case *Row:
		walk(e.Fields...)
	case *FieldRef:
		walk(e.X)
	case *Star:
		walk(e.Of)
	case *Subquery:
		walk(e.X)
	}
}
