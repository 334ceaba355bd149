package expr

import (
	"slices"
	"time"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// appendJSON writes a value as PostgreSQL's to_json does.
func appendJSON(dst []byte, v value.Value, zone *time.Location) []byte {
	switch v.Kind() {
	case value.Decimal:
		if isFinite(v) {
			return append(dst, v.Str()...)
		}
	case value.Bytes:
		return value.AppendQuoted(dst, ToText(v))
	case value.TimestampTZ:
		return append(appendTimestamp(append(dst, '"'), v, zone, true), '"')
	case value.Array, value.Record:
		return value.AppendCompositeJSON(dst, v, func(dst []byte, element value.Value) []byte { return appendJSON(dst, element, zone) })
	}
	return value.AppendJSON(dst, v)
}

func toJSON(name string, arg *Expr) *Expr {
	convert := func(zone *time.Location, v value.Value) (value.Value, error) {
		return newString(value.JSON, value.View(appendJSON(nil, v, zone)))
	}
	o := overload{result: jsonResult(name, tJSON, nil), traits: zoneTraits([]*Expr{arg})}
	o.build = func(args []*Expr) evalFunc { return applyConverter(convert, args[0].eval) }
	return o.applied(name, []*Expr{arg})
}

// toJSONOf returns to_json for an argument of one kind, or of any for value.Null.
func toJSONOf(kind value.Kind) genericFunction {
	return func(name string, args []*Expr) (*Expr, error) {
		if len(args) != 1 || kind != value.Null && args[0].Type.Kind != kind {
			return nil, nil
		}
		arg, err := Typed(args[0])
		if err != nil {
			return nil, err
		}
		return toJSON(name, arg), nil
	}
}

var errJSONKey = sqlerr.New(sqlerr.InvalidParameter, "the key of a json object must be a scalar, and not NULL")

func isScalar(k value.Kind) bool {
	return k != value.Null && k != value.JSON && k != value.Array && k != value.Record
}

// asKey returns a json scalar as a string.
func asKey(scalar string) string {
	if scalar[0] == '"' {
		return scalar
	}
	return quoteJSON(scalar)
}

func buildJSON(name string, open byte, args []*Expr) (*Expr, error) {
	if open == '{' && len(args)%2 == 1 {
		return nil, sqlerr.New(sqlerr.InvalidParameter, "%s takes a value after each key", name)
	}
	args, err := allTyped(args)
	if err != nil {
		return nil, err
	}
	eval := func(env *Env, args []*Expr) (value.Value, error) {
		var c container
		key := ""
		for i, a := range args {
			v, err := a.eval(env)
			if err == nil {
				err = env.charge(v.Size())
			}
			switch {
			case err != nil:
				return null, err
			case len(c.text) > MaxString:
				return null, errTooLong
			case open == '[' || i%2 == 1:
				c.add(key, "")
				c.text = appendJSON(c.text, v, env.Zone)
			case !isScalar(v.Kind()):
				return null, errJSONKey
			default:
				key = asKey(value.View(appendJSON(nil, v, env.Zone)))
			}
		}
		return c.close(open)
	}
	return overload{result: jsonResult(name, tJSON, nil), takesNulls: true, traits: zoneTraits(args), build: withArgs(eval)}.applied(name, args), nil
}

// objectOfPairs is json_object of an array that has each key before its value.
func objectOfPairs(array value.Value) (value.Value, error) {
	var halves [2][]value.Value
	for i, v := range slices.Collect(array.Elements()) {
		halves[i%2] = append(halves[i%2], v)
	}
	return objectOfArrays(value.NewArray(halves[0]...), value.NewArray(halves[1]...))
}

func objectOfArrays(keys, values value.Value) (value.Value, error) {
	members := slices.Collect(values.Elements())
	if keys.Len() != len(members) {
		return null, sqlerr.New(sqlerr.ArraySubscript, "a json object needs as many values as keys")
	}
	var c container
	for key := range keys.Elements() {
		if key.IsNull() {
			return null, sqlerr.New(sqlerr.NullValue, "the key of a json object must not be NULL")
		}
		c.add(quoteJSON(key.Str()), value.View(appendJSON(nil, members[0], nil)))
		members = members[1:]
	}
	return c.close('{')
}

// jsonFold is json_agg, or json_object_agg. Its inputs are json already, since an accumulator has no time zone.
type jsonFold struct {
	items container
	open  byte
	// normalises says that it keeps only the last member of each name.
	normalises bool
}

func (f *jsonFold) Add(inputs []value.Value) error {
	key, item := "", inputs[len(inputs)-1]
	if f.open == '{' {
		if inputs[0].IsNull() {
			return errJSONKey
		}
		key = asKey(inputs[0].Str())
	}
	f.items.add(key, "")
	if f.items.text = value.AppendJSON(f.items.text, item); len(f.items.text) > MaxString {
		return errTooLong
	}
	return nil
}

func (f *jsonFold) Result() (value.Value, error) {
	if f.items.text == nil {
		return null, nil
	}
	v, err := f.items.close(f.open)
	if err != nil || !f.normalises {
		return v, err
	}
	var c container
	for key, member := range jsonbMembers(document(v)) {
		c.addMember(key, member)
	}
	return c.close('{')
}

func (f *jsonFold) Bytes() int { return cap(f.items.text) }

func jsonAggregates() map[string]aggregateFunction {
	collector := func(open byte, argCount int, result value.Type) aggregateFunction {
		bind := func(name string, args []*Expr) ([]*Expr, value.Type, error) {
			if len(args) != argCount {
				return nil, result, undefined(name, typesOf(args)...)
			}
			args, err := allTyped(args)
			if err == nil && open == '{' && !isScalar(args[0].Type.Kind) {
				err = errJSONKey
			}
			return MapAll(args, func(arg *Expr) *Expr { return toJSON("to_json", arg) }), result, err
		}
		newFold := func(*Aggregate) Accumulator {
			return &jsonFold{open: open, normalises: open == '{' && result == value.JSONB}
		}
		return aggregateFunction{bind: bind, newFold: newFold, keepsNulls: true, collects: true}
	}
	return map[string]aggregateFunction{
		"json_agg": collector('[', 1, tJSON), "jsonb_agg": collector('[', 1, value.JSONB),
		"json_object_agg": collector('{', 2, tJSON), "jsonb_object_agg": collector('{', 2, value.JSONB),
	}
}
