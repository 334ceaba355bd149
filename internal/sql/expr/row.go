package expr

import (
	"slices"
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// Row returns a record of fields. Without names they are f1, f2 and so on.
func Row(names []string, args []*Expr) *Expr {
	fields := make([]value.Field, len(args))
	for i, a := range args {
		fields[i] = value.Field{Name: "f" + strconv.Itoa(i+1), Type: a.Type}
		if names != nil {
			fields[i].Name = names[i]
		}
		if a.unknown() {
			fields[i].Type = tText
		}
	}
	eval := func(env *Env, args []*Expr) (value.Value, error) {
		values, err := evalAll(make([]value.Value, 0, len(args)), args, env)
		if err != nil {
			return null, err
		}
		record := value.NewRecord(fields, values)
		if record.Size() > MaxString {
			return null, errTooLong
		}
		return record, env.charge(record.Size())
	}
	// It is never folded, as a comparison takes it apart to type each field.
	d := &definition{op: OpRow, result: value.RecordOf(fields), variant: strings.Join(names, ","), traits: stable, build: withArgs(eval)}
	return d.apply(args...)
}

// Field returns a field of a record.
func Field(record *Expr, at int) *Expr {
	if record.Op == OpRow {
		return record.Args[at]
	}
	field := record.Type.Fields()[at]
	build := func(args []*Expr) evalFunc {
		return apply1(func(v value.Value) (value.Value, error) { return v.Element(int64(at)), nil }, args[0].eval)
	}
	return (&definition{op: "field", result: field.Type, number: at, strict: true, build: build}).apply(record)
}

func (c compiler) row(n *syntax.Row) (*Expr, error) {
	var fields []*Expr
	for _, node := range n.Fields {
		e, err := c.compile(node)
		if err != nil {
			return nil, err
		}
		if _, star := node.(*syntax.Star); !star {
			fields = append(fields, e)
			continue
		}
		for at := range e.Type.Fields() {
			fields = append(fields, Field(e, at))
		}
	}
	return Row(nil, fields), nil
}

func (c compiler) field(n *syntax.FieldRef) (*Expr, error) {
	record, err := c.compile(n.X)
	if err != nil {
		return nil, err
	}
	if record.Type.Kind != value.Record {
		return nil, sqlerr.New(sqlerr.WrongObjectType, "type %s has no fields", record.Type)
	}
	at := slices.IndexFunc(record.Type.Fields(), func(f value.Field) bool { return n.Name.Matches(f.Name) })
	if at < 0 {
		return nil, sqlerr.New(sqlerr.UndefinedColumn, "the record has no field %q", n.Name.Name)
	}
	return Field(record, at), nil
}

// rowNullTest is IS NULL or IS NOT NULL of a record, which asks it of every field.
func rowNullTest(op syntax.Op, record *Expr) *Expr {
	want := op == syntax.IsNull
	return lenient("all_"+op, tBool, func(env *Env, args []*Expr) (value.Value, error) {
		v, err := args[0].eval(env)
		holds := want || !v.IsNull()
		for field := range v.Elements() {
			holds = holds && field.IsNull() == want
		}
		return value.NewBool(holds), err
	}, record)
}

// compareRows spells out the comparison of two row constructors field by field, so that indexes can serve it.
func compareRows(op syntax.Op, a, b []*Expr) (*Expr, error) {
	if len(a) != len(b) || len(a) == 0 {
		return nil, sqlerr.New(sqlerr.Syntax, "rows of %d and %d fields cannot be compared", len(a), len(b))
	}
	if strict := map[syntax.Op]syntax.Op{syntax.Lt: syntax.Lt, syntax.Le: syntax.Lt, syntax.Gt: syntax.Gt, syntax.Ge: syntax.Gt}[op]; strict != "" {
		return orderRows(op, strict, a, b)
	}
	tests := make([]*Expr, len(a))
	for i := range a {
		var err error
		if tests[i], err = Binary(op, a[i], b[i]); err != nil {
			return nil, err
		}
	}
	if op == syntax.Eq || op == syntax.IsNotDistinct {
		return Connect(syntax.And, tests...), nil
	}
	return Connect(syntax.Or, tests...), nil
}

// maxOrderedFields bounds the work of orderRows, which repeats each field and nests as deep as there are fields.
const maxOrderedFields = 256

// orderRows gives (a, …) < (b, …) as a <= b AND (a < b OR a = b AND …). The first part is redundant, but can bound a scan.
func orderRows(op, strict syntax.Op, a, b []*Expr) (*Expr, error) {
	if len(a) == 1 {
		return Binary(op, a[0], b[0])
	}
	if len(a) > maxOrderedFields || a[0].Size()+b[0].Size() > maxOrderedFields {
		return nil, sqlerr.New(sqlerr.TooComplex, "these rows are too large to be ordered")
	}
	var tests [3]*Expr
	for i, op := range []syntax.Op{strict + "=", strict, syntax.Eq} {
		var err error
		if tests[i], err = Binary(op, a[0], b[0]); err != nil {
			return nil, err
		}
	}
	rest, err := orderRows(op, strict, a[1:], b[1:])
	if err != nil {
		return nil, err
	}
	return Connect(syntax.And, tests[0], Connect(syntax.Or, tests[1], Connect(syntax.And, tests[2], rest))), nil
}

// sameType is == that looks into records.
func sameType(a, b value.Type) bool {
	if a.Fields() == nil || b.Fields() == nil {
		return a == b
	}
	return a.Kind == b.Kind && slices.EqualFunc(a.Fields(), b.Fields(), func(x, y value.Field) bool { return x.Name == y.Name && sameType(x.Type, y.Type) })
}

// sameKinds reports whether the values of two types can be compared as they are.
func sameKinds(a, b value.Type) bool {
	return a.Kind == b.Kind && a.Elem == b.Elem && slices.EqualFunc(a.Fields(), b.Fields(), func(x, y value.Field) bool { return sameKinds(x.Type, y.Type) })
}
