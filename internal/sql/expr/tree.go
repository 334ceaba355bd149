package expr

import (
	"slices"

	"github.com/ingestd/ingestd/internal/sql/syntax"
)

// Walk calls visit for e and, as long as that returns true, for the nodes under it.
func (e *Expr) Walk(visit func(*Expr) bool) {
	if visit(e) {
		for _, a := range e.Args {
			a.Walk(visit)
		}
	}
}

// Replace returns the tree with a node in the place of each for which replacement returns one. That must be of
// the same kind. The slots that a subquery reads are not nodes, and stay.
func (e *Expr) Replace(replacement func(*Expr) *Expr) *Expr {
	if r := replacement(e); r != nil {
		return retype(r, e.Type)
	}
	var args []*Expr
	for i, a := range e.Args {
		if r := a.Replace(replacement); r != a {
			if args == nil {
				args = slices.Clone(e.Args)
			}
			args[i] = r
		}
	}
	if args == nil {
		return e
	}
	return retype(e.def.apply(args...), e.Type)
}

// Substitute replaces the columns of some slots.
func (e *Expr) Substitute(slots []int, exprs []*Expr) *Expr {
	return e.Replace(func(node *Expr) *Expr {
		if slot, bare := node.Slot(); bare {
			if i := slices.Index(slots, slot); i >= 0 {
				return exprs[i]
			}
		}
		return nil
	})
}

// Equal reports whether two trees compute the same, although one may have been given a wider type.
func Equal(a, b *Expr) bool {
	switch {
	case a == b:
		return true
	case a == nil || b == nil || a.Op != b.Op || a.size != b.size || a.number != b.number || a.Op == opOpaque:
		return false
	case a.def == nil:
		return a.val == b.val && a.Type.Kind == b.Type.Kind && slices.Equal(a.slots, b.slots)
	}
	return sameType(a.def.result, b.def.result) && a.def.variant == b.def.variant && slices.EqualFunc(a.Args, b.Args, sameArg)
}

func sameArg(a, b *Expr) bool { return sameType(a.Type, b.Type) && Equal(a, b) }

// Operands returns the conditions that AND, or OR, joins in e. It is e alone if that is neither.
func Operands(op syntax.Op, e *Expr) (operands []*Expr) {
	if e != nil {
		e.Walk(func(node *Expr) bool {
			if node.Op != op {
				operands = append(operands, node)
			}
			return node.Op == op
		})
	}
	return operands
}

// nullWith reports whether e is NULL whenever the columns of some slots all are.
func (e *Expr) nullWith(isNull func(slot int) bool) bool {
	if slot, bare := e.Slot(); bare {
		return isNull(slot)
	}
	return e.def != nil && e.def.strict && slices.ContainsFunc(e.Args, func(a *Expr) bool { return a.nullWith(isNull) })
}

// RejectsNulls reports whether a condition cannot hold when the columns of some slots are all NULL.
func (e *Expr) RejectsNulls(isNull func(slot int) bool) bool {
	rejects := func(a *Expr) bool { return a.RejectsNulls(isNull) }
	switch e.Op {
	case syntax.And:
		return slices.ContainsFunc(e.Args, rejects)
	case syntax.Or:
		return !slices.ContainsFunc(e.Args, func(a *Expr) bool { return !rejects(a) })
	case syntax.IsNotNull, syntax.IsTrue, syntax.IsFalse, OpIn:
		return e.Args[0].nullWith(isNull)
	}
	return e.nullWith(isNull)
}
