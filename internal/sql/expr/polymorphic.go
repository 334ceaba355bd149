package expr

import (
	"slices"

	"github.com/ingestd/ingestd/internal/value"
)

// In a signature, these stand for any one type and for an array of it, like PostgreSQL's anycompatible and anycompatiblearray.
var (
	anyElement = value.Type{Kind: value.Absent}
	anyArray   = value.ArrayOf(anyElement)
)

// specialise puts the common type of some arguments in the place of anyElement. It reports whether they have one.
func (o overload) specialise(args []*Expr, operator bool) (overload, bool) {
	if !slices.Contains(o.params, anyArray) {
		return o, true
	}
	if len(args) != len(o.params) {
		return o, false
	}
	var elements []*Expr
	hasArray := false
	for i, param := range o.params {
		switch t := args[i].Type; {
		case param == anyArray && t.Kind == value.Array:
			hasArray = true
			elements = append(elements, Const(null, t.Element()))
		case param == anyElement && t.Kind != value.Array:
			elements = append(elements, args[i])
		}
	}
	element, err := commonType(elements)
	// Without an array, 1 || '2' joins texts.
	if err != nil || operator && !hasArray {
		return o, false
	}
	concrete := func(t value.Type) value.Type {
		switch t {
		case anyElement:
			return unbounded(element)
		case anyArray:
			return value.ArrayOf(unbounded(element))
		}
		return t
	}
	o.params = slices.Clone(o.params)
	for i, param := range o.params {
		o.params[i] = concrete(param)
	}
	o.result = concrete(o.result)
	if o.printsElements && mentionsInstant(element) {
		o = o.inZone()
	}
	return o, true
}

// specialiseAll returns the overloads with concrete types for some arguments.
func specialiseAll(all []overload, args []*Expr, operator bool) []overload {
	if !slices.ContainsFunc(all, func(o overload) bool { return slices.Contains(o.params, anyArray) }) {
		return all
	}
	var kept []overload
	for _, o := range all {
		if o, ok := o.specialise(args, operator); ok {
			kept = append(kept, o)
		}
	}
	return kept
}
