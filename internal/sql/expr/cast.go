package expr

import (
	"slices"
	"time"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// coercion is the most permissive context that a cast needs, as in PostgreSQL's pg_cast. Each level
// allows the casts of those before it.
type coercion uint8

const (
	implicit coercion = iota
	assignment
	explicit
	impossible
)

// Assign casts e for storing in a column: numbers are rounded to the type's
// scale, and what is too large or too long is an error.
func Assign(e *Expr, to value.Type, column string) (*Expr, error) {
	if castContext(e.Type, to) > assignment {
		return nil, sqlerr.New(sqlerr.DatatypeMismatch,
			"column %q is of type %s but the expression is of type %s: add a cast", column, to, e.Type)
	}
	e.inferParam(to)
	convert := converter(e.Type, to, assignment)
	if convert == nil {
		return retype(e, to), nil
	}
	named := func(zone *time.Location, v value.Value) (value.Value, error) {
		if v.Unsent() {
			return v, nil
		}
		v, err := convert(zone, v)
		if err != nil {
			return null, sqlerr.New(sqlerr.CodeOf(err), "column %q: %s", column, err)
		}
		return v, nil
	}
	assigned, err := finish(convertWith(e, to, assignment, named))
	if err == nil && e.passthrough != nil {
		assigned.passthrough = applyConverter(named, e.passthrough)
	}
	return assigned, err
}

// Typed gives an expression of unknown type the type text.
func Typed(e *Expr) (*Expr, error) {
	if !e.unknown() {
		return e, nil
	}
	return cast(e, tText, implicit)
}

// Unify casts expressions to their common type, which is text if all are unknown.
func Unify(es ...*Expr) ([]*Expr, error) {
	es, err := unify(es)
	if err != nil {
		return nil, err
	}
	for _, e := range es {
		if e.foldErr != nil {
			return nil, e.foldErr
		}
	}
	return es, nil
}

func unify(es []*Expr) ([]*Expr, error) {
	t, err := commonType(es)
	if err != nil {
		return nil, err
	}
	return castAll(es, t)
}

func castAll(es []*Expr, t value.Type) ([]*Expr, error) {
	converted := make([]*Expr, len(es))
	for i, e := range es {
		var err error
		if converted[i], err = cast(e, t, implicit); err != nil {
			return nil, err
		}
	}
	return converted, nil
}

// commonType returns the type that expressions unify to, as the branches of a CASE do.
func commonType(es []*Expr) (value.Type, error) {
	var common value.Type
	for _, e := range es {
		switch t := unbounded(e.Type); {
		case e.unknown():
		case common.Kind == value.Null:
			common = t
		case category(t) != category(common):
			return t, sqlerr.New(sqlerr.DatatypeMismatch, "types %s and %s cannot be matched", common, t)
		case common.Kind == t.Kind && common.Plain() == t.Plain():
			if common.Alias != t.Alias {
				common = plainest(common, t)
			}
		case castContext(common, t) == implicit:
			common = t
		}
	}
	if common.Kind == value.Null {
		return tText, nil
	}
	if !slices.ContainsFunc(es, func(e *Expr) bool { return e.Type != es[0].Type }) {
		return es[0].Type, nil
	}
	return common, nil
}

// plainest chooses between two types that differ only in their aliases.
func plainest(a, b value.Type) value.Type {
	if a.Kind == value.Text || a.Kind == value.Array {
		return a.Plain()
	}
	a.Alias = max(a.Alias, b.Alias)
	return a
}

// unbounded drops a length, or a precision and a scale.
func unbounded(t value.Type) value.Type {
	if t.Kind != value.Int && t.Elem != value.Int {
		t.Size, t.Scale = 0, 0
	}
	return t
}

func isNumber(t value.Type) bool { return category(t) == value.Double }

// numberRank orders the number types so that a cast upward is implicit.
func numberRank(t value.Type) int32 {
	switch t.Kind {
	case value.Decimal:
		return 100
	case value.Real:
		return 101
	case value.Double:
		return 102
	}
	return t.Size
}

type kindPair struct{ from, to value.Kind }

var timeCasts = map[kindPair]coercion{
	{value.Date, value.Timestamp}:        implicit,
	{value.Date, value.TimestampTZ}:      implicit,
	{value.Timestamp, value.TimestampTZ}: implicit,
	{value.Time, value.Interval}:         implicit,
	{value.TimestampTZ, value.Timestamp}: assignment,
	{value.Timestamp, value.Date}:        assignment,
	{value.TimestampTZ, value.Date}:      assignment,
	{value.Timestamp, value.Time}:        assignment,
	{value.TimestampTZ, value.Time}:      assignment,
	{value.Interval, value.Time}:         assignment,
}

func castContext(from, to value.Type) coercion {
	if to.Alias == value.AliasOID && from.Kind == value.Int {
		return implicit
	}
	from, to = from.Plain(), to.Plain()
	switch {
	case from.Kind == value.Array && to.Kind == value.Array:
		return castContext(from.Element(), to.Element())
	case from.Kind == value.Record && to.Kind == value.Record && !sameKinds(from, to):
		return impossible
	case isNumber(from) && isNumber(to) && numberRank(from) > numberRank(to):
		return assignment
	case from.Kind == value.Null, from.Kind == to.Kind, isNumber(from) && isNumber(to):
		return implicit
	case to.Kind == value.Text:
		return assignment
	case from.Kind == value.Text, from == tBool && to == tInt, from == tInt && to == tBool,
		from == tJSON && (to == tBool || isNumber(to)):
		return explicit
	}
	if c, ok := timeCasts[kindPair{from.Kind, to.Kind}]; ok {
		return c
	}
	return impossible
}

func cast(e *Expr, to value.Type, c coercion) (*Expr, error) {
	if castContext(e.Type, to) > c {
		return nil, sqlerr.New(sqlerr.CannotCoerce, "cannot cast type %s to %s", e.Type, to)
	}
	if e.param != nil && e.unknown() && to.Kind != value.Null {
		e.inferParam(to)
		return cast(Param(e.number, e.param), to, c) // as its later uses will be, which may have to equal this one
	}
	convert := converter(e.Type, to, c)
	if convert == nil {
		return retype(e, to), nil
	}
	return convertWith(e, to, c, convert)
}

// retype gives e a type that holds all of its values as they are.
func retype(e *Expr, to value.Type) *Expr {
	if e.Type == to {
		return e
	}
	retyped := *e
	retyped.Type = to
	return &retyped
}
