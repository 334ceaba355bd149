package expr

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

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
	convert := conversion(e.Type, to, assignment)
	if convert == nil {
		return retype(e, to), nil
	}
	named := func(v value.Value) (value.Value, error) {
		if v.Unsent() {
			return v, nil
		}
		v, err := convert(v)
		if err != nil {
			return null, sqlerr.New(sqlerr.CodeOf(err), "column %q: %s", column, err)
		}
		return v, nil
	}
	assigned, err := finish(convertWith(e, to, named))
	if err == nil && e.passthrough != nil {
		assigned.passthrough = apply1(named, e.passthrough)
	}
	return assigned, err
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

// unbounded drops a length, or a precision and a scale.
func unbounded(t value.Type) value.Type {
	if t.Kind == value.Int {
		return t
	}
	return value.Type{Kind: t.Kind}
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
	switch {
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
	e.inferParam(to)
	convert := conversion(e.Type, to, c)
	if convert == nil {
		return retype(e, to), nil
	}
	return convertWith(e, to, convert)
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

// convertWith applies a conversion. A literal is converted at compile time, so that an invalid one
// is an error even if it would never be evaluated.
func convertWith(e *Expr, to value.Type, convert func1) (*Expr, error) {
	if !e.unknown() || !e.constant || e.isNull() {
		return deriveStrict(to, apply1(convert, e.eval), e), nil
	}
	v, err := convert(e.val)
	if err != nil && e.pos > 0 {
		err = &sqlerr.Error{Code: sqlerr.CodeOf(err), Message: fmt.Sprintf("%s: %.60q", err, e.val.Str()), Pos: e.pos}
	}
	if err != nil {
		return nil, err
	}
	return Const(v, to), nil
}

// conversion returns the function behind a possible cast, or nil if values stay as they are.
func conversion(from, to value.Type, c coercion) func1 {
	if from.Kind == value.Null {
		from = tText
	}
	if from.Kind == to.Kind {
		return bounding(from, to, c)
	}
	change := kindConversion(from.Kind, to)
	bound := bounding(value.Type{Kind: to.Kind}, to, c)
	if bound == nil {
		return change
	}
	return func(v value.Value) (value.Value, error) {
		v, err := change(v)
		if err != nil || v.IsNull() {
			return null, err
		}
		return bound(v)
	}
}

// bounding returns the function that fits values to the length, width or scale of another type of
// the same kind, or nil if they always fit.
func bounding(from, to value.Type, c coercion) func1 {
	switch {
	case to.Size == 0, to == tBigint, from.Size != 0 && from.Size <= to.Size && from.Scale == to.Scale:
		return nil
	case to.Kind == value.Decimal:
		return func(v value.Value) (value.Value, error) {
			v, err := roundDecimal(v, int(to.Scale), halfAway)
			if err != nil {
				return null, err
			}
			return to.Fit(v)
		}
	case to.Kind == value.Text:
		return func(v value.Value) (value.Value, error) {
			s := v.Str()
			if end := runeOffset(s, int64(to.Size)); c == explicit || strings.TrimLeft(s[end:], " ") == "" {
				return value.NewText(s[:end]), nil
			}
			return to.Fit(v)
		}
	}
	return to.Fit
}

func kindConversion(from value.Kind, to value.Type) func1 {
	switch {
	case to.Kind == value.Text:
		return func(v value.Value) (value.Value, error) { return newText(ToText(v)) }
	case from == value.Text:
		return func(v value.Value) (value.Value, error) { return FromText(unbounded(to), v.Str()) }
	case from == value.JSON:
		return func(v value.Value) (value.Value, error) { return fromJSON(to, document(v)) }
	case to == tBool:
		return func(v value.Value) (value.Value, error) { return value.NewBool(v.Int() != 0), nil }
	case to.Kind == value.Int:
		return func(v value.Value) (value.Value, error) { return toInt(to, v) }
	case to.Kind == value.Decimal:
		return toDecimal
	case to == tReal:
		return toReal
	case to == tDouble:
		return toDouble
	}
	return func(v value.Value) (value.Value, error) { return convertTime(v, to.Kind), nil }
}

func outOfRange(t value.Type) error {
	return sqlerr.New(sqlerr.OutOfRange, "value out of range for type %s", t)
}

// toInt rounds as PostgreSQL does: a float's half to even, a decimal's away from zero.
func toInt(t value.Type, v value.Value) (value.Value, error) {
	switch v.Kind() {
	case value.Bool:
		return value.NewInt(v.Int()), nil
	case value.Decimal:
		if !isFinite(v) {
			return null, sqlerr.New(sqlerr.NotSupported, "cannot convert NaN or infinity to type %s", t)
		}
		var d decimal
		d.set(v).rescale(0, halfAway)
		if d.digits.IsInt64() {
			return value.NewInt(d.digits.Int64()), nil
		}
	default:
		if n, ok := floatToInt(math.RoundToEven(v.Float())); ok {
			return value.NewInt(n), nil
		}
	}
	return null, outOfRange(t)
}

func floatToInt(f float64) (int64, bool) { return int64(f), f >= -0x1p63 && f < 0x1p63 }

// toDecimal keeps only the significant digits that a float is sure to hold: 6 for a real and 15 for
// a double.
func toDecimal(v value.Value) (value.Value, error) {
	switch v.Kind() {
	case value.Int:
		return intDecimal(v.Int()), nil
	case value.Real:
		return value.Parse(tDecimal, strconv.FormatFloat(v.Float(), 'g', 6, 64))
	}
	return value.Parse(tDecimal, strconv.FormatFloat(v.Float(), 'g', 15, 64))
}

func toReal(v value.Value) (value.Value, error) {
	switch v.Kind() {
	case value.Int:
		return value.NewReal(float32(v.Int())), nil
	case value.Decimal:
		return value.Parse(tReal, v.Str())
	}
	return newFloat(tReal, v.Float(), math.IsInf(v.Float(), 0), v.Float() == 0)
}

func toDouble(v value.Value) (value.Value, error) {
	switch v.Kind() {
	case value.Int:
		return value.NewDouble(float64(v.Int())), nil
	case value.Decimal:
		return value.Parse(tDouble, v.Str())
	}
	return value.NewDouble(v.Float()), nil
}

func convertTime(v value.Value, to value.Kind) value.Value {
	n := v.Int()
	switch {
	case to == value.Interval:
		return value.NewInterval(0, 0, n)
	case isInfinite(v) && to == value.Time:
		return null
	case isInfinite(v):
	case v.Kind() == value.Date:
		n *= value.MicrosPerDay
	case to == value.Date:
		n, _ = floorDiv(n, value.MicrosPerDay)
	case to == value.Time:
		_, n = floorDiv(n, value.MicrosPerDay)
	}
	return value.FromInt(to, n)
}
