package expr

import (
	"maps"

	"github.com/ingestd/ingestd/internal/value"
)

var aggregateFunctions = merged(basicAggregates(), jsonAggregates(), statisticalAggregates(), orderedAggregates())

func merged[T any](tables ...map[string]T) map[string]T {
	all := map[string]T{}
	for _, table := range tables {
		maps.Copy(all, table)
	}
	return all
}

// signatures returns the bind of an aggregate whose overloads have no implementation.
func signatures(overloads ...overload) func(string, []*Expr) ([]*Expr, value.Type, error) {
	return func(name string, args []*Expr) ([]*Expr, value.Type, error) {
		o, args, err := resolve(name, overloads, args)
		return args, o.result, err
	}
}

// taking returns a signature: the types of the parameters, and then of the result.
func taking(types ...value.Type) overload {
	last := len(types) - 1
	return overload{params: types[:last], result: types[last]}
}

// ofAnyType returns the bind of an aggregate with one argument. result fails for a type that it does not take.
func ofAnyType(result func(value.Type) (value.Type, error)) func(string, []*Expr) ([]*Expr, value.Type, error) {
	return func(name string, args []*Expr) ([]*Expr, value.Type, error) {
		if len(args) != 1 {
			return nil, value.Type{}, undefined(name, typesOf(args)...)
		}
		arg, err := Typed(args[0])
		if err != nil {
			return nil, value.Type{}, err
		}
		t, err := result(arg.Type)
		return []*Expr{arg}, t, err
	}
}

func basicAggregates() map[string]aggregateFunction {
	extreme := func(name string, sign int) aggregateFunction {
		return aggregateFunction{
			bind: ofAnyType(func(t value.Type) (value.Type, error) {
				if t.Kind == value.Bool || t.Kind == value.JSON || t.Kind == value.Record {
					return t, undefined(name, t)
				}
				return unbounded(t), nil
			}),
			newFold: func(*Aggregate) Accumulator { return &extremeFold{sign: sign} },
		}
	}
	logical := func(sign int) aggregateFunction {
		return aggregateFunction{bind: signatures(taking(tBool, tBool)), newFold: func(*Aggregate) Accumulator { return &extremeFold{sign: sign} }}
	}
	bitwise := func(op func(a, b int64) int64) aggregateFunction {
		return aggregateFunction{
			bind:    signatures(taking(value.Smallint, value.Smallint), taking(tInt, tInt), taking(tBigint, tBigint)),
			newFold: func(*Aggregate) Accumulator { return &bitFold{op: op} },
		}
	}
	return map[string]aggregateFunction{
		"bit_and": bitwise(func(a, b int64) int64 { return a & b }),
		"bit_or":  bitwise(func(a, b int64) int64 { return a | b }),
		"bit_xor": bitwise(func(a, b int64) int64 { return a ^ b }),
		"count": {
			bind:    ofAnyType(func(value.Type) (value.Type, error) { return tBigint, nil }),
			newFold: func(*Aggregate) Accumulator { return new(countFold) },
		},
		"sum": {
			bind: signatures(taking(value.Smallint, tBigint), taking(tInt, tBigint), taking(tBigint, tDecimal), taking(tDecimal, tDecimal),
				taking(tReal, tReal), taking(tDouble, tDouble), taking(tInterval, tInterval)),
			newFold: newSum,
		},
		"avg": {
			bind: signatures(taking(value.Smallint, tDecimal), taking(tInt, tDecimal), taking(tBigint, tDecimal), taking(tDecimal, tDecimal),
				taking(tDouble, tDouble), taking(tInterval, tInterval)),
			newFold: newSum,
		},
		"min": extreme("min", -1), "max": extreme("max", 1),
		"bool_and": logical(-1), "every": logical(-1), "bool_or": logical(1),
		"string_agg": {
			bind:     signatures(taking(tText, tText, tText), taking(tBytes, tBytes, tBytes)),
			newFold:  func(*Aggregate) Accumulator { return new(joinFold) },
			collects: true,
		},
		"array_agg": {
			bind:       ofAnyType(ArrayType),
			newFold:    func(*Aggregate) Accumulator { return new(arrayFold) },
			keepsNulls: true,
			collects:   true,
		},
	}
}
