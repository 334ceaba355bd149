package expr

import (
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// overload is one signature of a function or an operator. It is NULL whenever
// an argument is, unless it takesNulls.
type overload struct {
	names  string // separated by spaces
	params []value.Type
	result value.Type
	traits traits
	// takesNulls says that it need not be NULL when an argument is.
	takesNulls bool
	// printsElements says that it turns the elements of anyArray into text, which may depend on the time zone.
	printsElements bool
	build          func(args []*Expr) evalFunc
	// table is set, and result and build are not, for a set-returning function.
	table *tableOverload
}

// def1, def2 and def3 define a function of that many arguments, from the types of its parameters
// and then of its result.
func def1(names string, a, result value.Type, f func1) overload {
	return overload{
		names:  names,
		params: []value.Type{a},
		result: result,
		build:  func(args []*Expr) evalFunc { return apply1(f, args[0].eval) },
	}
}

func def2(names string, a, b, result value.Type, f func2) overload {
	return overload{
		names:  names,
		params: []value.Type{a, b},
		result: result,
		build:  func(args []*Expr) evalFunc { return apply2(f, args[0].eval, args[1].eval) },
	}
}

func def3(names string, a, b, c, result value.Type, f func3) overload {
	return overload{
		names:  names,
		params: []value.Type{a, b, c},
		result: result,
		build:  func(args []*Expr) evalFunc { return apply3(f, args[0].eval, args[1].eval, args[2].eval) },
	}
}

// defN defines a function of any number of arguments. It allocates their list.
func defN(names string, params []value.Type, result value.Type, f func(*Env, []value.Value) (value.Value, error)) overload {
	return overload{
		names:  names,
		params: params,
		result: result,
		build: func(args []*Expr) evalFunc {
			return func(env *Env) (value.Value, error) {
				values, err := evalAll(make([]value.Value, 0, len(args)), args, env)
				if err != nil || slices.ContainsFunc(values, value.Value.IsNull) {
					return null, err
				}
				if err := env.chargeFor(values); err != nil {
					return null, err
				}
				return f(env, values)
			}
		},
	}
}

func defVolatile(names string, result value.Type, t traits, eval evalFunc) overload {
	return overload{names: names, result: result, traits: t, build: func([]*Expr) evalFunc { return eval }}
}

// withDefault returns o without its last parameter, which takes the value v.
func (o overload) withDefault(v value.Value) overload {
	last := len(o.params) - 1
	build := o.build
	arg := Const(v, o.params[last])
	o.params = o.params[:last]
	o.build = func(args []*Expr) evalFunc { return build(append(slices.Clip(args), arg)) }
	return o
}

// swapped returns o under other names, with its two parameters in the other order.
func (o overload) swapped(names string) overload {
	build := o.build
	o.names = names
	o.params = []value.Type{o.params[1], o.params[0]}
	o.build = func(args []*Expr) evalFunc { return build([]*Expr{args[1], args[0]}) }
	return o
}

var builtins = func() map[string][]overload {
	byName := map[string][]overload{}
	for _, o := range slices.Concat(intOverloads(), floatOverloads(), decimalOverloads(), textOverloads(),
		bytesOverloads(), likeOverloads(), regexpOverloads(), timeOverloads(), intervalOverloads(), jsonOverloads(), volatileOverloads(),
		arrayOverloads(), quoteOverloads(), searchOverloads(), jsonEditOverloads(), zonedOverloads(), numberOverloads(), overlapsOverloads()) {
		for name := range strings.FieldsSeq(o.names) {
			byName[name] = append(byName[name], o)
		}
	}
	return byName
}()

// inZone returns o for a function that reads Env.Zone.
func (o overload) inZone() overload {
	o.traits |= stable
	return o
}

// invoke applies the overload of name that fits args best.
func invoke(name string, args ...*Expr) (*Expr, error) { return invokeOne(name, builtins[name], args) }

func invokeOne(name string, overloads []overload, args []*Expr) (*Expr, error) {
	o, converted, err := resolve(name, overloads, args)
	if err != nil {
		return nil, err
	}
	o.result = jsonResult(name, o.result, args)
	return o.applied(name, converted), nil
}

// applied returns the node for arguments that have the types of the parameters.
func (o overload) applied(name string, args []*Expr) *Expr {
	return (&definition{op: syntax.Op(name), result: o.result, strict: !o.takesNulls, traits: o.traits, build: o.build}).apply(args...)
}

// resolve chooses an overload and casts args to its parameters.
func resolve(name string, overloads []overload, args []*Expr) (overload, []*Expr, error) {
	overloads = specialiseAll(overloads, args, isOperator(name))
	types := make([]value.Type, len(args))
	for i, a := range args {
		types[i] = unbounded(a.Type)
		if !slices.ContainsFunc(overloads, func(o overload) bool { return i < len(o.params) && o.params[i] == types[i] }) {
			types[i] = types[i].Plain()
		}
	}
	best := narrow(overloads, types, isOperator(name))
	switch {
	case len(best) == 0:
		return overload{}, nil, undefined(name, typesOf(args)...)
	case len(best) > 1:
		return overload{}, nil, sqlerr.New(sqlerr.AmbiguousFunction, "%s is not unique: add a cast", signature(name, types))
	}
	converted := make([]*Expr, len(args))
	for i, a := range args {
		if best[0].params[i] == tJSON && takesJSONB(name, args) {
			a.inferParam(value.JSONB)
		}
		var err error
		if converted[i], err = cast(a, best[0].params[i], implicit); err != nil {
			return overload{}, nil, err
		}
	}
	return best[0], converted, nil
}

// isOperator relies on the names of functions being in lower case.
func isOperator(name string) bool {
	return name[0] < 0x80 && name[0] != '_' && (name[0] < 'a' || name[0] > 'z')
}

func typesOf(args []*Expr) []value.Type {
	types := make([]value.Type, len(args))
	for i, a := range args {
		types[i] = a.Type
	}
	return types
}

func undefined(name string, types ...value.Type) error {
	return sqlerr.New(sqlerr.UndefinedFunction, "%s does not exist", signature(name, types))
}

func signature(name string, types []value.Type) string {
	names := make([]string, len(types))
	for i, t := range types {
		names[i] = unbounded(t).String()
	}
	switch {
	case !isOperator(name):
		return "function " + name + "(" + strings.Join(names, ", ") + ")"
	case len(names) == 1:
		return "operator " + name + " " + names[0]
	}
	return "operator " + names[0] + " " + name + " " + names[1]
}

// narrow follows the steps of the chapter "Type Conversion" in PostgreSQL's manual, and returns the
// overloads that remain.
func narrow(all []overload, types []value.Type, operator bool) []overload {
	fitting := filter(all, func(o overload) bool { return accepts(o, types) })
	assumed := assumeKnownType(types)
	if operator {
		if exact := filter(fitting, func(o overload) bool { return slices.Equal(o.params, assumed) }); len(exact) > 0 {
			return exact
		}
	}
	fitting = mostMatches(fitting, types, func(param, arg value.Type) bool { return param == arg })
	fitting = mostMatches(fitting, types, func(param, arg value.Type) bool {
		return param == arg || preferred(param) && category(param) == category(arg)
	})
	if len(fitting) > 1 {
		fitting = guessUnknowns(fitting, types)
	}
	if last := filter(fitting, func(o overload) bool { return accepts(o, assumed) }); len(last) == 1 {
		return last
	}
	return fitting
}

func filter(all []overload, keep func(overload) bool) []overload {
	var kept []overload
	for _, o := range all {
		if keep(o) {
			kept = append(kept, o)
		}
	}
	return kept
}

func accepts(o overload, types []value.Type) bool {
	return slices.EqualFunc(types, o.params, func(arg, param value.Type) bool { return castContext(arg, param) == implicit })
}

// assumeKnownType gives unknown arguments the type of the others, if they all have one.
func assumeKnownType(types []value.Type) []value.Type {
	known := slices.Compact(slices.DeleteFunc(slices.Clone(types), func(t value.Type) bool { return t.Kind == value.Null }))
	if len(known) != 1 {
		return types
	}
	return slices.Repeat(known, len(types))
}

func mostMatches(all []overload, types []value.Type, match func(param, arg value.Type) bool) []overload {
	var best []overload
	most := 0
	for _, o := range all {
		n := 0
		for i, t := range types {
			if match(o.params[i], t) {
				n++
			}
		}
		if n > most {
			best = nil
			most = n
		}
		if n == most {
			best = append(best, o)
		}
	}
	return best
}

// guessUnknowns reads each unknown argument as text if an overload takes that,
// or else as the preferred type of the one category that they all take.
func guessUnknowns(all []overload, types []value.Type) []overload {
	kept := all
	for i, t := range types {
		if t.Kind != value.Null {
			continue
		}
		some := func(is func(value.Type) bool) bool {
			return slices.ContainsFunc(all, func(o overload) bool { return is(o.params[i]) })
		}
		switch {
		case some(func(t value.Type) bool { return t == tText }):
			kept = filter(kept, func(o overload) bool { return o.params[i] == tText })
		case some(func(t value.Type) bool { return category(t) != category(all[0].params[i]) }):
			return all
		case some(preferred):
			kept = filter(kept, func(o overload) bool { return preferred(o.params[i]) })
		}
	}
	if len(kept) == 0 {
		return all
	}
	return kept
}

// category returns one kind for each family of types that can be mixed.
func category(t value.Type) value.Kind {
	switch t.Kind {
	case value.Int, value.Decimal, value.Real:
		return value.Double
	case value.Date, value.Time, value.Timestamp:
		return value.TimestampTZ
	}
	return t.Kind
}

// preferred reports whether t is the preferred type of its category.
func preferred(t value.Type) bool { return category(t) == t.Kind && t.Kind != value.Array }
