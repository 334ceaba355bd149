package expr

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// A zonedFunc converts a value that is not NULL, in a time zone or, if that is nil, in UTC.
type zonedFunc = func(*time.Location, value.Value) (value.Value, error)

//go:noinline
func applyConverter(convert zonedFunc, arg evalFunc) evalFunc {
	return func(env *Env) (value.Value, error) {
		v, err := arg(env)
		if err != nil || v.IsNull() {
			return null, err
		}
		if err := env.charge(v.Size()); err != nil {
			return null, err
		}
		return convert(env.Zone, v)
	}
}

// convertWith applies a conversion. A literal is converted at compile time, so that an invalid one
// is an error even if it would never be evaluated.
func convertWith(e *Expr, to value.Type, c coercion, convert zonedFunc) (*Expr, error) {
	d := &definition{op: OpCast, result: to, number: int(c), strict: true, build: func(args []*Expr) evalFunc { return applyConverter(convert, args[0].eval) }}
	if mentionsInstant(e.Type) != mentionsInstant(to) {
		d.traits = stable
	}
	if !e.unknown() || !e.constant || e.isNull() {
		return d.apply(e), nil
	}
	v, err := convert(nil, e.val)
	if err != nil && e.pos > 0 {
		err = &sqlerr.Error{Code: sqlerr.CodeOf(err), Message: fmt.Sprintf("%s: %.60q", err, e.val.Str()), Pos: e.pos}
	}
	switch {
	case err != nil:
		return nil, err
	case to.Elem == value.TimestampTZ, to.Kind == value.TimestampTZ && value.LacksZone(e.val.Str()):
		return d.apply(e), nil
	}
	return Const(v, to), nil
}

// converter returns the function behind a possible cast, or nil if values stay as they are.
func converter(from, to value.Type, c coercion) zonedFunc {
	if from.Kind == value.Null {
		from = tText
	}
	switch {
	case from.Kind == value.Array && to.Kind == value.Array:
		return arrayConverter(from, to, c)
	case from.Kind == value.Record && to.Kind == value.Record:
		return nil
	case from.Kind == value.Text && (to.Kind == value.Array || to.Kind == value.TimestampTZ):
		return then(func(zone *time.Location, v value.Value) (value.Value, error) {
			return FromTextIn(zone, unbounded(to), v.Str())
		}, converter(unbounded(to), to, c))
	case to.Kind == value.Text && from.Kind != value.Text:
		return then(func(zone *time.Location, v value.Value) (value.Value, error) { return newText(TextIn(zone, v)) }, converter(tText, to, c))
	case from.Kind != to.Kind && (from.Kind == value.TimestampTZ || to.Kind == value.TimestampTZ):
		return func(zone *time.Location, v value.Value) (value.Value, error) { return convertInstant(zone, v, to.Kind) }
	case from.NamesObject() && to.Kind == value.Int && from != to:
		return then(func(_ *time.Location, v value.Value) (value.Value, error) { return value.NewInt(v.Int()), nil }, converter(tBigint, to, c))
	}
	convert := conversion(from.Plain(), to.Plain(), c)
	if convert == nil {
		return nil
	}
	return func(_ *time.Location, v value.Value) (value.Value, error) { return convert(v) }
}

// then chains two conversions, of which the second may be nil.
func then(first, second zonedFunc) zonedFunc {
	if second == nil {
		return first
	}
	return func(zone *time.Location, v value.Value) (value.Value, error) {
		v, err := first(zone, v)
		if err != nil {
			return null, err
		}
		return second(zone, v)
	}
}

func arrayConverter(from, to value.Type, c coercion) zonedFunc {
	convert := converter(from.Element(), to.Element(), c)
	if convert == nil {
		return nil
	}
	return func(zone *time.Location, array value.Value) (value.Value, error) {
		return array.MapElements(func(v value.Value) (value.Value, error) { return convert(zone, v) })
	}
}

// convertInstant is convertTime from or to a TimestampTZ.
func convertInstant(zone *time.Location, v value.Value, to value.Kind) (value.Value, error) {
	switch {
	case v.Kind() == to:
		return v, nil
	case to == value.TimestampTZ:
		return instant(zone, convertTime(v, value.Timestamp))
	}
	v, err := wallClock(zone, v)
	return convertTime(v, to), err
}

// conversion is converter for the casts between scalars that no time zone affects.
func conversion(from, to value.Type, c coercion) func1 {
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
