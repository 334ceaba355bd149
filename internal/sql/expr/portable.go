package expr

import (
	"slices"

	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/value"
)

// Portable is an expression as plain data, from which another process can compile it. That evaluates it in UTC.
type Portable struct {
	Op   syntax.Op
	Type value.Type
	Args []Portable
	// Number is a column's slot, a parameter's number or the kind of a cast. Target is the type that a cast converts to.
	Number int
	Target value.Type
	// Text is a column's name, or a constant's packed value.
	Text string
}

// Portable returns the expression as data, if compiling that gives the same expression back. zoned says that the session is not in UTC.
func (e *Expr) Portable(zoned bool) (Portable, bool) {
	const maxNodes = 10_000
	possible := e.Size() <= maxNodes && !e.Random() && !e.HasSubquery()
	e.Walk(func(node *Expr) bool {
		needsZone := node.def != nil && node.def.traits&(stable|momentary) != 0
		possible = possible && node.Type.Kind != value.Record && node.Type.Elem != value.Record && (!zoned || !needsZone)
		return possible
	})
	if !possible {
		return Portable{}, false
	}
	p := e.asData()
	again, err := p.Compile()
	return p, err == nil && sameArg(e, again)
}

func (e *Expr) asData() Portable {
	p := Portable{Op: e.Op, Type: e.Type, Number: e.number}
	switch e.Op {
	case OpConst:
		p.Text = string(value.Pack(nil, e.val))
	case OpColumn:
		p.Number, p.Text = e.slots[0], e.label
	case OpCast:
		p.Target = e.def.result
	}
	for _, a := range e.Args {
		p.Args = append(p.Args, a.asData())
	}
	return p
}

// Compile returns the expression.
func (p Portable) Compile() (*Expr, error) {
	args, err := CompileAll(p.Args)
	if err != nil {
		return nil, err
	}
	e, err := p.apply(args)
	if err != nil {
		return nil, err
	}
	return retype(e, p.Type), nil
}

// CompileAll compiles each of a list.
func CompileAll(list []Portable) (exprs []*Expr, err error) {
	exprs = make([]*Expr, len(list))
	for i, p := range list {
		if exprs[i], err = p.Compile(); err != nil {
			return nil, err
		}
	}
	return exprs, nil
}

func (p Portable) apply(args []*Expr) (*Expr, error) {
	switch p.Op {
	case OpConst:
		v, _ := value.Unpack([]byte(p.Text))
		return Const(v, p.Type), nil
	case OpColumn:
		return Column(p.Number, p.Type, p.Text), nil
	case OpParam:
		return Param(p.Number, &p.Type), nil
	case OpCast:
		return cast(args[0], p.Target, coercion(p.Number))
	case OpArray:
		return arrayOf(p.Type, args), nil
	case OpIn:
		return member(args[0], args[1])
	case opCanonical:
		return comparableAs(args[0], p.Type)
	case syntax.And, syntax.Or:
		return Connect(p.Op, args...), nil
	case syntax.Not:
		return negateIf(true, args[0]), nil
	case syntax.IsNull, syntax.IsNotNull:
		return NullTest(p.Op, args[0]), nil
	case syntax.IsTrue, syntax.IsNotTrue:
		return truthTest(p.Op, args[0], value.NewBool(true), p.Op == syntax.IsTrue), nil
	case syntax.IsFalse, syntax.IsNotFalse:
		return truthTest(p.Op, args[0], value.NewBool(false), p.Op == syntax.IsFalse), nil
	case OpCase:
		var conditions, results []*Expr
		for arm := range slices.Chunk(args[:len(args)-1], 2) {
			conditions, results = append(conditions, arm[0]), append(results, arm[1])
		}
		return choose(conditions, results, args[len(args)-1]), nil
	}
	if len(args) == 2 {
		return Binary(p.Op, args[0], args[1])
	}
	return Call(string(p.Op), args...)
}

// PortableCall is an aggregate call as plain data. Filter has one condition or none.
type PortableCall struct {
	Name         string
	Args, Filter []Portable
}

// AllPortable is [Expr.Portable] for each of a list.
func AllPortable(exprs []*Expr, zoned bool) (list []Portable, ok bool) {
	list = make([]Portable, len(exprs))
	for i, e := range exprs {
		if list[i], ok = e.Portable(zoned); !ok {
			return nil, false
		}
	}
	return list, true
}

// Portable is [Expr.Portable] for a call that Splits.
func (a *Aggregate) Portable(zoned bool) (PortableCall, bool) {
	all, ok := AllPortable(a.Exprs(), zoned)
	if !ok || !a.Splits() {
		return PortableCall{}, false
	}
	p := PortableCall{Name: a.Name, Args: all[:len(a.Args)], Filter: all[len(a.Args):]}
	again, err := p.Compile()
	return p, err == nil && a.Equal(again) && a.Type == again.Type
}

// Compile returns the call.
func (p PortableCall) Compile() (*Aggregate, error) {
	all, err := CompileAll(slices.Concat(p.Args, p.Filter))
	if err != nil {
		return nil, err
	}
	a := &Aggregate{Name: p.Name, Args: all[:len(p.Args)], function: aggregateFunctions[p.Name]}
	if a.function.bind == nil {
		return nil, undefined(p.Name, typesOf(a.Args)...)
	}
	if len(p.Filter) > 0 {
		a.Filter = all[len(p.Args)]
	}
	return a, a.bind(&syntax.Call{Star: len(p.Args) == 0})
}
