package expr

import (
	"fmt"
	"slices"
	"unicode/utf8"

	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// ArrayType returns the type of an array of t.
func ArrayType(t value.Type) (value.Type, error) {
	switch t.Kind {
	case value.Array:
		return t, value.ErrDimensions
	case value.Null:
		t = tText
	}
	return value.ArrayOf(t), nil
}

// array compiles ARRAY[…]. to is the type that it is cast to, or unknown.
func (c compiler) array(n *syntax.Array, to value.Type) (*Expr, error) {
	elements, err := c.all(n.Elements...)
	switch {
	case err != nil:
		return nil, err
	case to.Kind == value.Array:
		for i := range elements {
			if elements[i], err = c.castTo(elements[i], to.Element()); err != nil {
				return nil, err
			}
		}
		return arrayOf(to, elements), nil
	case len(elements) == 0:
		return nil, sqlerr.New(sqlerr.IndeterminateType, "an empty array needs a type, as in ARRAY[]::integer[]")
	}
	if elements, err = unify(elements); err != nil {
		return nil, err
	}
	t, err := ArrayType(elements[0].Type)
	return arrayOf(t, elements), err
}

func arrayOf(t value.Type, elements []*Expr) *Expr {
	return lenient(OpArray, t, func(env *Env, elements []*Expr) (value.Value, error) {
		var packed []byte
		for _, e := range elements {
			v, err := e.eval(env)
			if err != nil {
				return null, err
			}
			if packed = value.Pack(packed, v); len(packed) > MaxString {
				return null, errTooLong
			}
		}
		return value.FromString(value.Array, value.View(packed)), env.charge(len(packed))
	}, elements...)
}

func (c compiler) subscript(n *syntax.Subscript) (*Expr, error) {
	x, err := c.compile(n.X)
	if err != nil {
		return nil, err
	}
	args := []*Expr{x}
	for i, node := range []syntax.Expr{n.Low, n.High} {
		bound := Const(value.NewInt([]int64{-1 << 31, 1<<31 - 1}[i]), tInt)
		if node != nil {
			if bound, err = c.compile(node); err != nil {
				return nil, err
			}
		}
		args = append(args, bound)
	}
	switch {
	case x.Type.Kind == value.JSON && !n.Slice:
		return invoke("->", x, args[1])
	case x.Type == value.Name && !n.Slice:
		return invokeOne("element", []overload{def2("element", value.Name, tInt, value.Char, nameElement)}, args[:2])
	case x.Type.Kind != value.Array:
		return nil, sqlerr.New(sqlerr.DatatypeMismatch, "cannot subscript type %s", x.Type)
	}
	for i := 1; i < len(args); i++ {
		if args[i], err = cast(args[i], tInt, assignment); err != nil {
			return nil, err
		}
	}
	if n.Slice {
		return def3("slice", x.Type, tInt, tInt, value.ArrayOf(x.Type.Element()), sliceArray).applied("slice", args), nil
	}
	return def2("element", x.Type, tInt, x.Type.Element(), func(array, at value.Value) (value.Value, error) {
		return array.Element(at.Int() - array.FirstIndex()), nil
	}).applied("element", args[:2]), nil
}

// nameElement returns a name's byte at a position from zero. One that is not ASCII is written in octal, as a "char" prints.
func nameElement(name, at value.Value) (value.Value, error) {
	const nameLength = 64
	text, i := name.Str(), at.Int()
	switch {
	case i < 0 || i >= nameLength:
		return null, nil
	case i >= int64(len(text)):
		return value.NewText(""), nil
	case text[i] >= utf8.RuneSelf:
		return value.NewText(fmt.Sprintf(`\%o`, text[i])), nil
	}
	return value.NewText(text[i : i+1]), nil
}

func sliceArray(array, low, high value.Value) (value.Value, error) {
	var kept []value.Value
	at := array.FirstIndex()
	for element := range array.Elements() {
		if at >= low.Int() && at <= high.Int() {
			kept = append(kept, element)
		}
		at++
	}
	return value.NewArray(kept...), nil
}

func (c compiler) quantified(n *syntax.Quantified) (*Expr, error) {
	args, err := c.all(n.X, n.Array)
	if err != nil {
		return nil, err
	}
	x, array := args[0], args[1]
	if array.unknown() {
		t, err := ArrayType(unbounded(x.Type))
		if err == nil {
			array, err = cast(array, t, implicit)
		}
		if err != nil {
			return nil, err
		}
	}
	if array.Type.Kind != value.Array {
		return nil, sqlerr.New(sqlerr.WrongObjectType, "ANY and ALL take an array or a subquery, not type %s", array.Type)
	}
	if n.Op == syntax.Eq && !n.All || n.Op == syntax.Ne && n.All {
		e, err := member(x, array)
		if err != nil {
			return nil, err
		}
		return negateIf(n.All, e), nil
	}
	if x.unknown() {
		if x, err = cast(x, unbounded(array.Type.Element()), implicit); err != nil {
			return nil, err
		}
	}
	test, err := Binary(n.Op, Column(0, x.Type, ""), Column(1, array.Type.Element(), ""))
	if err != nil {
		return nil, err
	}
	if test.Type != tBool {
		return nil, sqlerr.New(sqlerr.WrongObjectType, "ANY and ALL take an operator that gives a boolean")
	}
	d := &definition{op: opQuantified, result: tBool, variant: string(n.Op) + " ANY", traits: test.traits, build: withArgs(quantifier(test, !n.All))}
	if n.All {
		d.variant = string(n.Op) + " ALL"
	}
	return d.apply(x, array), nil
}

// quantifier applies a test of slots 0 and 1 to a value and each element of an array, until it gives the decisive result.
func quantifier(test *Expr, decisive bool) func(*Env, []*Expr) (value.Value, error) {
	return func(env *Env, args []*Expr) (value.Value, error) {
		pair, err := evalAll(make([]value.Value, 0, 2), args, env)
		if err != nil || pair[1].IsNull() {
			return null, err
		}
		defer func(row []value.Value) { env.Row = row }(env.Row)
		env.Row = pair
		result := value.NewBool(!decisive)
		for element := range pair[1].Elements() {
			pair[1] = element
			switch v, err := test.eval(env); {
			case err != nil:
				return null, err
			case v.IsNull():
				result = null
			case v.Bool() == decisive:
				return v, nil
			}
		}
		return result, nil
	}
}

// member is x = ANY (array).
func member(x, array *Expr) (*Expr, error) {
	element := Column(0, array.Type.Element(), "")
	t, ok := comparisonType(x, element)
	if !ok {
		return nil, undefined(string(syntax.Eq), x.Type, element.Type)
	}
	x, err := comparableAs(x, t)
	if err == nil && array.Type.Elem != t.Kind {
		array, err = cast(array, value.ArrayOf(t), assignment)
	}
	if err != nil {
		return nil, err
	}
	if t.Kind == value.JSON {
		array = strict1(opCanonical, array.Type, func(v value.Value) (value.Value, error) { return v.MapElements(CanonicalJSON) }, array)
	}
	return (&definition{op: OpIn, result: tBool, build: buildMember}).apply(x, array), nil
}

func buildMember(args []*Expr) evalFunc {
	x, array := args[0], args[1]
	if !array.Fixed() {
		return withArgs(searchArray)(args)
	}
	var constant sortedSet
	if array.constant {
		constant = newSortedSet(array.val)
	}
	return func(env *Env) (value.Value, error) {
		v, err := x.eval(env)
		if err != nil {
			return null, err
		}
		set := constant
		if !array.constant {
			if set, err = env.setOf(array); err != nil {
				return null, err
			}
		}
		return set.search(v), env.charge(v.Size())
	}
}

func searchArray(env *Env, args []*Expr) (value.Value, error) {
	v, err := args[0].eval(env)
	if err != nil {
		return null, err
	}
	array, err := args[1].eval(env)
	if err != nil || array.IsNull() {
		return null, err
	}
	result := value.NewBool(false)
	for element := range array.Elements() {
		if v.IsNull() || element.IsNull() {
			result = null
		} else if Compare(v, element) == 0 {
			return value.NewBool(true), nil
		}
	}
	return result, env.charge(array.Size())
}

// sortedSet is an array's elements in order, with any NULLs last. An array that is NULL is one NULL.
type sortedSet []value.Value

func newSortedSet(array value.Value) sortedSet {
	if array.IsNull() {
		return sortedSet{null}
	}
	return slices.SortedFunc(array.Elements(), Compare)
}

func (s sortedSet) search(v value.Value) value.Value {
	if len(s) == 0 {
		return value.NewBool(false)
	}
	if v.IsNull() {
		return null
	}
	_, found := slices.BinarySearchFunc(s, v, Compare)
	if !found && s[len(s)-1].IsNull() {
		return null
	}
	return value.NewBool(found)
}

func (env *Env) setOf(array *Expr) (sortedSet, error) {
	if set, ok := env.sets[array]; ok {
		return set, nil
	}
	v, err := array.eval(env)
	if err != nil {
		return nil, err
	}
	if env.sets == nil {
		env.sets = map[*Expr]sortedSet{}
	}
	env.sets[array] = newSortedSet(v)
	return env.sets[array], nil
}
