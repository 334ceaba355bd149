package expr

import (
	"maps"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// A genericFunction compiles a call whose arguments have no fixed types or number. It returns nil, and
// no error, for arguments that it does not take. They are then tried on the overloads of the same name.
type genericFunction func(name string, args []*Expr) (*Expr, error)

// genericFunctions has operators too. It is set by init, since those functions compile others.
var genericFunctions map[string]genericFunction

func init() {
	genericFunctions = merged(conditionalFunctions(), genericTextFunctions(), genericJSONFunctions())
}

// withArgCount returns f for calls that have from least to most arguments.
func withArgCount(least, most int, f func(args []*Expr) (*Expr, error)) genericFunction {
	return func(_ string, args []*Expr) (*Expr, error) {
		if len(args) < least || len(args) > most {
			return nil, nil
		}
		return f(args)
	}
}

const anyNumber = syntax.MaxTokens

func conditionalFunctions() map[string]genericFunction {
	return map[string]genericFunction{
		"coalesce":  withArgCount(1, anyNumber, Coalesce),
		"nullif":    withArgCount(2, 2, func(args []*Expr) (*Expr, error) { return nullIf(args[0], args[1]) }),
		"greatest":  withArgCount(1, anyNumber, func(args []*Expr) (*Expr, error) { return extreme("greatest", args, 1) }),
		"least":     withArgCount(1, anyNumber, func(args []*Expr) (*Expr, error) { return extreme("least", args, -1) }),
		"num_nulls": countNulls(true), "num_nonnulls": countNulls(false),
		"date": withArgCount(1, 1, func(args []*Expr) (*Expr, error) { return cast(args[0], tDate, explicit) }),
		"pg_typeof": withArgCount(1, 1, func(args []*Expr) (*Expr, error) {
			return Const(value.NewText(unbounded(args[0].Type).String()), tText), nil
		}),
	}
}

// countNulls returns the function that counts its arguments that are NULL, or those that are not.
func countNulls(nulls bool) genericFunction {
	eval := func(env *Env, args []*Expr) (value.Value, error) {
		var n int64
		for _, a := range args {
			v, err := a.eval(env)
			if err != nil {
				return null, err
			}
			n += oneIf(v.IsNull() == nulls)
		}
		return value.NewInt(n), nil
	}
	return func(name string, args []*Expr) (*Expr, error) {
		args, err := allTyped(args)
		if err != nil || len(args) == 0 {
			return nil, err
		}
		return lenient(syntax.Op(name), tInt, eval, args...), nil
	}
}

// A parameter is one that a call can name. fallback, unless nil, is its value when it is left out.
type parameter struct {
	name     string
	fallback *Expr
	// optional says that the last parameter can be left out though it has no fallback.
	optional bool
}

var zeroInt = Const(value.NewInt(0), tInt)

var timestampParameters = []parameter{{name: "year"}, {name: "month"}, {name: "mday"}, {name: "hour"}, {name: "min"}, {name: "sec"}}

// namedParameters has the parameters of the functions whose arguments can be named.
var namedParameters = map[string][]parameter{
	"make_date":        {{name: "year"}, {name: "month"}, {name: "day"}},
	"make_time":        {{name: "hour"}, {name: "min"}, {name: "sec"}},
	"make_timestamp":   timestampParameters,
	"make_timestamptz": append(timestampParameters, parameter{name: "timezone", optional: true}),
	"make_interval": {
		{name: "years", fallback: zeroInt}, {name: "months", fallback: zeroInt}, {name: "weeks", fallback: zeroInt}, {name: "days", fallback: zeroInt},
		{name: "hours", fallback: zeroInt}, {name: "mins", fallback: zeroInt}, {name: "secs", fallback: Const(value.NewDouble(0), tDouble)},
	},
	"jsonb_set":    {{name: "jsonb_in"}, {name: "path"}, {name: "replacement"}, {name: "create_if_missing", fallback: Const(value.NewBool(true), tBool)}},
	"jsonb_insert": {{name: "jsonb_in"}, {name: "path"}, {name: "replacement"}, {name: "insert_after", fallback: Const(value.NewBool(false), tBool)}},
}

// Function is a signature of a function that a Library has.
type Function struct {
	Params []value.Type
	Result value.Type
	// Call is not given a NULL unless TakesNulls is set.
	Call       func(env *Env, args []value.Value) (value.Value, error)
	TakesNulls bool
	// HasEffect says that it changes the session.
	HasEffect bool

	// A set-returning function has these in the place of Result and Call.
	Columns []value.Field
	Rows    RowsFunc
}

// A Library is a Scope that has further functions, which depend on the catalog or the session.
// A cast to a type such as regclass calls its function of that name.
type Library interface {
	Functions(name string) []Function
}

func (c compiler) library(name string) []Function {
	if library, ok := c.scope.(Library); ok {
		return library.Functions(name)
	}
	return nil
}

func (c compiler) libraryOverloads(name string) (overloads []overload) {
	for _, f := range c.library(name) {
		o := overload{params: f.Params, result: f.Result, traits: momentary, takesNulls: f.TakesNulls}
		if f.HasEffect {
			o.traits |= random
		}
		o.build = withArgs(func(env *Env, args []*Expr) (value.Value, error) {
			values, err := evalAll(make([]value.Value, 0, len(args)), args, env)
			if err != nil || !f.TakesNulls && slices.ContainsFunc(values, value.Value.IsNull) {
				return null, err
			}
			return f.Call(env, values)
		})
		overloads = append(overloads, o)
	}
	return overloads
}

func (c compiler) call(n *syntax.Call) (*Expr, error) {
	switch {
	case n.Over != nil:
		return nil, sqlerr.New(sqlerr.Windowing, "the window function %s is not allowed here", n.Name)
	case IsAggregate(n.Name) || n.Name == "grouping":
		return nil, sqlerr.New(sqlerr.Grouping, "the aggregate function %s is not allowed here", n.Name)
	case isWindowFunction(n.Name):
		return nil, sqlerr.New(sqlerr.WrongObjectType, "the window function %s needs OVER", n.Name)
	case n.Name == "current_time":
		return nil, sqlerr.New(sqlerr.NotSupported, "current_time is not supported, since there is no time with time zone: use localtime or current_timestamp")
	case c.tableFunction(n.Name) != nil:
		return nil, sqlerr.New(sqlerr.NotSupported, "%s returns a set, so it can stand only in FROM or in a select list", n.Name)
	}
	args, err := c.arguments(n)
	if err != nil {
		return nil, err
	}
	var e *Expr
	if overloads := c.libraryOverloads(n.Name); overloads != nil {
		e, err = invokeOne(n.Name, overloads, args)
	} else {
		e, err = Call(n.Name, args...)
	}
	if err == nil && (n.Star || n.Distinct || n.OrderBy != nil || n.Filter != nil) {
		return nil, sqlerr.New(sqlerr.WrongObjectType,
			"%s is not an aggregate function, so it takes no *, DISTINCT, ORDER BY or FILTER", n.Name)
	}
	return e, err
}

// arguments compiles those of a call, with the named ones in their places.
func (c compiler) arguments(n *syntax.Call) ([]*Expr, error) {
	given, err := c.all(n.Args...)
	if err != nil || n.ArgNames == nil {
		return given, err
	}
	parameters := namedParameters[n.Name]
	positional := len(given) - len(n.ArgNames)
	args := make([]*Expr, max(len(parameters), positional))
	copy(args, given[:positional])
	for i, name := range n.ArgNames {
		at := slices.IndexFunc(parameters, func(p parameter) bool { return p.name == name })
		if at < 0 || args[at] != nil {
			return nil, sqlerr.New(sqlerr.UndefinedFunction, "function %s has no parameter %q that is still to be given", n.Name, name)
		}
		args[at] = given[positional+i]
	}
	for at, p := range parameters {
		if args[at] == nil && p.optional {
			return args[:at], nil
		}
		if args[at] == nil && p.fallback == nil {
			return nil, sqlerr.New(sqlerr.UndefinedFunction, "function %s needs a value for its parameter %q", n.Name, p.name)
		}
		if args[at] == nil {
			args[at] = p.fallback
		}
	}
	return args, nil
}

// Call applies a built-in function or operator, other than a comparison.
func Call(name string, args ...*Expr) (*Expr, error) {
	if f := genericFunctions[name]; f != nil {
		if e, err := f(name, args); e != nil || err != nil {
			return e, err
		}
	}
	return invoke(name, args...)
}

// IsFunction reports whether a name is that of a built-in function that gives one value for a row.
func IsFunction(name string) bool { return builtins[name] != nil || genericFunctions[name] != nil }

// FunctionNames returns the names of the built-in functions of all kinds, in order.
func FunctionNames() []string {
	names := slices.Concat(slices.Collect(maps.Keys(builtins)), slices.Collect(maps.Keys(genericFunctions)),
		slices.Collect(maps.Keys(aggregateFunctions)), slices.Collect(maps.Keys(tableFunctions)),
		slices.Collect(maps.Keys(rankings)), slices.Collect(maps.Keys(windowArgCounts)))
	slices.Sort(names)
	return slices.DeleteFunc(slices.Compact(names), isOperator)
}

// jsonResult gives the json that a function returns the flavour that its name, or else its first json argument, has.
func jsonResult(name string, result value.Type, args []*Expr) value.Type {
	if result != tJSON {
		return result
	}
	if strings.Contains(name, "jsonb") || name == "||" || name == "-" || name == "#-" {
		return value.JSONB
	}
	if i := slices.IndexFunc(args, func(a *Expr) bool { return a.Type.Kind == value.JSON }); i >= 0 && !strings.Contains(name, "json") {
		return args[i].Type
	}
	return result
}

// takesJSONB reports whether a parameter is jsonb where an overload has json, which stands for both.
// A driver chooses its codec by that type.
func takesJSONB(name string, args []*Expr) bool {
	if isOperator(name) {
		return !slices.ContainsFunc(args, func(a *Expr) bool { return a.Type == tJSON })
	}
	return strings.HasPrefix(name, "jsonb")
}
