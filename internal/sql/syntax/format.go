package syntax

import (
	"strconv"
	"strings"
)

// Format prints e as SQL that parses back to the same tree. The text is
// canonical: spacing, needless parentheses, the spelling of an operator and the
// case of keywords and unquoted names make no difference to it.
//
// A subquery is printed as it was written.
func Format(e Expr) string {
	var f formatter
	f.expr(e)
	return f.String()
}

type formatter struct{ strings.Builder }

func (f *formatter) put(parts ...string) {
	for _, s := range parts {
		f.WriteString(s)
	}
}

func (f *formatter) putIf(condition bool, s string) {
	if condition {
		f.put(s)
	}
}

func commas[T any](f *formatter, items []T, each func(T)) {
	for i, item := range items {
		f.putIf(i > 0, ", ")
		each(item)
	}
}

func quote(s, mark string) string { return mark + strings.ReplaceAll(s, mark, mark+mark) + mark }

func (f *formatter) name(id Ident) {
	if id.Quoted {
		f.put(quote(id.Name, `"`))
	} else {
		f.put(lower(id.Name))
	}
}

func (f *formatter) qualifier(table Ident) {
	if table.Name != "" {
		f.name(table)
		f.put(".")
	}
}

func precedenceOf(e Expr) precedence {
	switch e := e.(type) {
	case *Literal:
		if e.Kind == Number && e.Text[0] == '-' {
			return precSign
		}
	case *Unary:
		switch e.Op {
		case Not:
			return precNot
		case "~", "@":
			return precOther
		case "+", "-":
			return precSign
		}
		return precIs
	case *Binary:
		if e.Op == IsDistinct || e.Op == IsNotDistinct {
			return precIs
		}
		return infixPrecedence(lower(string(e.Op)))
	case *Between, *In, *Like:
		return precMatch
	case *Subquery:
		if e.Kind == InQuery {
			return precMatch
		}
	case *Quantified:
		return precOther
	case *Cast:
		return precCast
	}
	return precAtom
}

// above prints e, in parentheses unless it binds more tightly than floor.
func (f *formatter) above(floor precedence, e Expr) {
	parens := precedenceOf(e) <= floor
	f.putIf(parens, "(")
	f.expr(e)
	f.putIf(parens, ")")
}

// clause prints keyword and e unless e is nil.
func (f *formatter) clause(keyword string, e Expr) {
	if e != nil {
		f.put(keyword)
		f.expr(e)
	}
}

// match prints the start of x [NOT] BETWEEN, IN or LIKE.
func (f *formatter) match(x Expr, not bool, keyword string) {
	f.above(precMatch, x)
	f.putIf(not, " NOT")
	f.put(" ", keyword, " ")
}

func (f *formatter) expr(e Expr) {
	prec := precedenceOf(e)
	switch e := e.(type) {
	case *Literal:
		switch e.Kind {
		case Null:
			f.put("NULL")
		case String:
			f.put(quote(e.Text, "'"))
		default:
			f.put(e.Text)
		}
	case *ColumnRef:
		f.qualifier(e.Table)
		f.name(e.Name)
	case *SourceRef:
		f.put(":")
		f.name(e.Name)
	case *Star:
		if e.Of != nil {
			f.parenthesised(e.Of)
			f.put(".")
		}
		f.qualifier(e.Table)
		f.put("*")
	case *Param:
		f.put("$", strconv.Itoa(e.Number))
	case *Default:
		f.put("DEFAULT")
	case *Unary:
		f.unary(e, prec)
	case *Binary:
		leftFloor := prec - 1
		if prec == precIs || prec == precCompare {
			leftFloor = prec
		}
		f.above(leftFloor, e.Left)
		f.put(" ", string(e.Op), " ")
		f.above(prec, e.Right)
	case *Between:
		f.match(e.X, e.Not, "BETWEEN")
		f.above(prec, e.Low)
		f.put(" AND ")
		f.above(prec, e.High)
	case *In:
		f.match(e.X, e.Not, "IN")
		f.put("(")
		commas(f, e.List, f.expr)
		f.put(")")
	case *Like:
		keyword := "LIKE"
		if e.Fold {
			keyword = "ILIKE"
		}
		f.match(e.X, e.Not, keyword)
		f.above(prec, e.Pattern)
		if e.Escape != nil {
			f.put(" ESCAPE ")
			f.above(prec, e.Escape)
		}
	case *Case:
		f.put("CASE")
		f.clause(" ", e.Operand)
		for _, w := range e.Whens {
			f.clause(" WHEN ", w.Condition)
			f.clause(" THEN ", w.Result)
		}
		f.clause(" ELSE ", e.Else)
		f.put(" END")
	case *Cast:
		f.above(prec-1, e.X)
		f.put("::", e.Type)
	case *Call:
		f.call(e)
	case *Subquery:
		if e.Kind == InQuery {
			f.match(e.X, false, "IN")
		}
		f.putIf(e.Kind == Exists, "EXISTS ")
		f.putIf(e.Kind == ArrayQuery, "ARRAY ")
		f.put("(", e.Text, ")")
	default:
		f.composite(e)
	}
}

func (f *formatter) unary(e *Unary, prec precedence) {
	if prec == precIs {
		f.above(prec, e.X)
		f.put(" ", string(e.Op))
		return
	}
	f.put(string(e.Op))
	f.putIf(prec != precSign, " ")
	f.above(prec, e.X)
}

func (f *formatter) call(c *Call) {
	f.put(c.Name)
	if bareFunctions[c.Name] && c.Args == nil {
		return
	}
	f.put("(")
	switch c.Name {
	case "extract":
		f.expr(c.Args[0])
		f.clause(" FROM ", c.Args[1])
	case "position":
		f.match(c.Args[0], false, "IN")
		f.expr(c.Args[1])
	default:
		f.putIf(c.Star, "*")
		f.putIf(c.Distinct, "DISTINCT ")
		for i, arg := range c.Args {
			f.putIf(i > 0, ", ")
			if named := i - len(c.Args) + len(c.ArgNames); named >= 0 {
				f.put(quote(c.ArgNames[named], `"`), " => ")
			}
			f.expr(arg)
		}
	}
	f.putIf(c.WithinGroup, ") WITHIN GROUP (")
	f.orderBy(c.OrderBy)
	f.put(")")
	f.clause(" FILTER (WHERE ", c.Filter)
	f.putIf(c.Filter != nil, ")")
	if c.Over != nil {
		f.window(c.Over)
	}
}

func (f *formatter) orderBy(keys []Order) {
	f.putIf(keys != nil, " ORDER BY ")
	commas(f, keys, func(o Order) {
		f.expr(o.Expr)
		f.putIf(o.Desc, " DESC")
		f.putIf(o.NullsFirst && !o.Desc, " NULLS FIRST")
		f.putIf(!o.NullsFirst && o.Desc, " NULLS LAST")
	})
}

func (f *formatter) window(w *Window) {
	f.put(" OVER (")
	if w.Base.Name != "" {
		f.name(w.Base)
	}
	f.putIf(w.PartitionBy != nil, " PARTITION BY ")
	commas(f, w.PartitionBy, f.expr)
	f.orderBy(w.OrderBy)
	if frame := w.Frame; frame != nil {
		f.put(" ", string(frame.Unit), " BETWEEN ")
		f.bound(frame.Start)
		f.put(" AND ")
		f.bound(frame.End)
		f.putIf(frame.Exclude != "", " EXCLUDE "+string(frame.Exclude))
	}
	f.put(")")
}

var boundWords = [...]string{"UNBOUNDED PRECEDING", " PRECEDING", "CURRENT ROW", " FOLLOWING", "UNBOUNDED FOLLOWING"}

func (f *formatter) bound(b FrameBound) {
	if b.Offset != nil {
		f.parenthesised(b.Offset)
	}
	f.put(boundWords[b.Kind])
}

func (f *formatter) parenthesised(es ...Expr) {
	f.put("(")
	commas(f, es, f.expr)
	f.put(")")
}

// composite prints what makes or takes apart an array or a row.
func (f *formatter) composite(e Expr) {
	switch e := e.(type) {
	case *Quantified:
		f.above(precOther, e.X)
		f.put(" OPERATOR(", string(e.Op), ")")
		f.putIf(e.All, " ALL ")
		f.putIf(!e.All, " ANY ")
		f.parenthesised(e.Array)
	case *Array:
		f.put("ARRAY[")
		commas(f, e.Elements, f.expr)
		f.put("]")
	case *Subscript:
		f.parenthesised(e.X)
		f.put("[")
		if e.Low != nil {
			f.parenthesised(e.Low)
		}
		f.putIf(e.Slice, ": ")
		f.clause("", e.High)
		f.put("]")
	case *Row:
		f.putIf(e.Keyword, "ROW")
		f.parenthesised(e.Fields...)
	case *FieldRef:
		f.parenthesised(e.X)
		f.put(".")
		f.name(e.Name)
	}
}
