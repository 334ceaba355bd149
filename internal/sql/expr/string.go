package expr

import (
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/value"
)

// maxListed is how many entries of a list String shows.
const maxListed = 20

// String describes the expression for EXPLAIN. It leaves out the casts that were not written.
func (e *Expr) String() string {
	arg := func(i int) string { return e.Args[i].within(e) }
	switch op := string(e.Op); {
	case e.constant:
		return literalText(e.val)
	case e.Op == OpColumn:
		return e.label
	case e.Op == OpParam:
		return "$" + strconv.Itoa(e.number+1)
	case e.def == nil:
		return "the value"
	case e.Op == OpSubquery && len(e.Args) > 0:
		return listText(e.Args) + " " + e.def.variant
	case e.Op == OpSubquery:
		return e.def.variant
	case e.isHiddenCast():
		return e.Args[0].String()
	case e.Op == OpCast:
		return arg(0) + "::" + e.def.result.String()
	case e.Op == opLet:
		return e.Args[1].String() + " for the value " + arg(0)
	case e.Op == OpIn:
		return arg(0) + inText(e.Args[1])
	case e.Op == opQuantified:
		return arg(0) + " " + e.def.variant + " (" + e.Args[1].String() + ")"
	case e.Op == syntax.And || e.Op == syntax.Or:
		var operands []string
		for _, operand := range Operands(e.Op, e) {
			operands = append(operands, operand.within(e))
		}
		return joinSome(operands, " "+op+" ")
	case e.Op == syntax.Not:
		return "NOT " + arg(0)
	case strings.HasPrefix(op, "IS ") && len(e.Args) == 1:
		return arg(0) + " " + op
	case e.binding() < bindsTightest && len(e.Args) == 1:
		return op + arg(0)
	case e.binding() < bindsTightest:
		return arg(0) + " " + op + " " + arg(1)
	}
	return string(e.Op) + "(" + listText(e.Args) + ")"
}

func (e *Expr) isHiddenCast() bool { return e.Op == OpCast && e.def.number != int(explicit) }

const bindsTightest = 6

// binding is higher for an operator that binds more tightly.
func (e *Expr) binding() int {
	switch op := string(e.Op); {
	case e.isHiddenCast():
		return e.Args[0].binding()
	case e.Op == syntax.Or:
		return 1
	case e.Op == syntax.And:
		return 2
	case e.Op == syntax.Not:
		return 3
	case outcomes[e.Op] != 0, strings.HasPrefix(op, "IS "), strings.HasSuffix(op, "LIKE"), e.Op == OpIn, e.Op == opQuantified:
		return 4
	case isSign(op):
		return 5
	}
	return bindsTightest
}

func isSign(name string) bool { return strings.IndexByte("+-*/<>=~!@#%^&|?", name[0]) >= 0 }

func (e *Expr) within(parent *Expr) string {
	if e.binding() < bindsTightest && e.binding() <= parent.binding() {
		return "(" + e.String() + ")"
	}
	return e.String()
}

// AllOf describes the conjunction of some conditions.
func AllOf(conditions []*Expr) string {
	texts := make([]string, len(conditions))
	for i, c := range conditions {
		texts[i] = c.String()
		if c.Op == syntax.Or && len(conditions) > 1 {
			texts[i] = "(" + texts[i] + ")"
		}
	}
	return joinSome(texts, " AND ")
}

func listText(es []*Expr) string {
	var texts []string
	for _, e := range es[:min(len(es), maxListed+1)] {
		texts = append(texts, e.String())
	}
	return joinSome(texts, ", ")
}

func joinSome(texts []string, separator string) string {
	if len(texts) > maxListed {
		texts = append(texts[:maxListed], "…")
	}
	return strings.Join(texts, separator)
}

func inText(array *Expr) string {
	if array.Op == OpArray {
		return " IN (" + listText(array.Args) + ")"
	}
	if !array.constant || array.isNull() {
		return " = ANY (" + array.String() + ")"
	}
	var texts []string
	for element := range array.val.Elements() {
		texts = append(texts, literalText(element))
	}
	return " IN (" + joinSome(texts, ", ") + ")"
}

func literalText(v value.Value) string {
	switch v.Kind() {
	case value.Null:
		return "NULL"
	case value.Bool, value.Int, value.Real, value.Double, value.Decimal:
		return v.String()
	}
	return "'" + strings.ReplaceAll(ToText(v), "'", "''") + "'"
}
