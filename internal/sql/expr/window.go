package expr

import (
	"slices"

	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// WindowCall is a call of a window function, or of an aggregate with OVER.
type WindowCall struct {
	Name string
	Type value.Type
	// Args has all three of lag and lead. For an aggregate it is empty, and Aggregate is set.
	Args      []*Expr
	Aggregate *Aggregate

	Unit       syntax.FrameUnit
	Start, End FrameBound
	Exclude    syntax.Exclusion
}

// FrameBound is one end of a frame.
type FrameBound struct {
	Kind syntax.BoundKind
	// Offset is set for PRECEDING and FOLLOWING. Under RANGE the bound lies where Key reaches the current row's Edge.
	Offset, Key, Edge *Expr
}

// rankings are the window functions that have no arguments, with their types.
var rankings = map[string]value.Type{"row_number": tBigint, "rank": tBigint, "dense_rank": tBigint, "percent_rank": tDouble, "cume_dist": tDouble}

var windowArgCounts = map[string][]int{"ntile": {1}, "lag": {1, 2, 3}, "lead": {1, 2, 3}, "first_value": {1}, "last_value": {1}, "nth_value": {2}}

func isWindowFunction(name string) bool {
	return rankings[name].Kind != value.Null || windowArgCounts[name] != nil
}

// NewWindowCall compiles a call over a window that has an order, and a frame or nil.
func NewWindowCall(call *syntax.Call, order []SortKey, frame *syntax.Frame, scope Scope) (*WindowCall, error) {
	c := compiler{scope}
	w := &WindowCall{Name: call.Name, Unit: syntax.ByRange, End: FrameBound{Kind: syntax.CurrentRow}}
	err := c.windowFunction(w, call)
	if err == nil && frame != nil {
		w.Unit, w.Exclude = frame.Unit, frame.Exclude
		if w.Start, err = c.frameBound(frame.Start, frame.Unit, order); err == nil {
			w.End, err = c.frameBound(frame.End, frame.Unit, order)
		}
	}
	return w, locate(err, call)
}

func (c compiler) windowFunction(w *WindowCall, call *syntax.Call) (err error) {
	if call.Distinct || call.OrderBy != nil {
		return sqlerr.New(sqlerr.NotSupported, "a window function takes no DISTINCT, ORDER BY or WITHIN GROUP of its own")
	}
	if IsAggregate(call.Name) {
		if w.Aggregate, err = c.aggregate(call); err == nil {
			w.Type = w.Aggregate.Type
		}
		return err
	}
	args, err := c.all(call.Args...)
	switch {
	case err != nil:
		return err
	case !isWindowFunction(call.Name) && IsFunction(call.Name):
		return sqlerr.New(sqlerr.WrongObjectType, "%s is neither a window function nor an aggregate, so it takes no OVER", call.Name)
	case call.Filter != nil:
		return sqlerr.New(sqlerr.NotSupported, "only an aggregate takes FILTER")
	case len(args) == 0 && rankings[call.Name].Kind != value.Null:
		w.Type = rankings[call.Name]
		return nil
	case !slices.Contains(windowArgCounts[call.Name], len(args)):
		return undefined(call.Name, typesOf(args)...)
	}
	return w.bindArgs(args)
}

func (w *WindowCall) bindArgs(args []*Expr) (err error) {
	params := []value.Type{tInt}
	if w.Name != "ntile" {
		values := slices.Concat(args[:1], args[min(2, len(args)):])
		t, err := commonType(values)
		if err != nil {
			return err
		}
		params = []value.Type{unbounded(t), tInt, unbounded(t)}
	}
	w.Type = params[0]
	if _, w.Args, err = resolve(w.Name, []overload{{params: params[:len(args)]}}, args); err != nil {
		return err
	}
	if w.Name == "lag" || w.Name == "lead" {
		w.Args = append(w.Args, []*Expr{nil, Const(value.NewInt(1), tInt), Const(null, w.Type)}[len(args):]...)
	}
	return nil
}

func (c compiler) frameBound(written syntax.FrameBound, unit syntax.FrameUnit, order []SortKey) (b FrameBound, err error) {
	b.Kind = written.Kind
	if unit == syntax.ByGroups && len(order) == 0 {
		return b, sqlerr.New(sqlerr.Windowing, "a frame of GROUPS needs an ORDER BY")
	}
	if written.Offset == nil {
		return b, nil
	}
	if b.Offset, err = c.compile(written.Offset); err != nil {
		return b, err
	}
	switch {
	case !b.Offset.Fixed():
		return b, sqlerr.New(sqlerr.InvalidReference, "a frame's offset cannot depend on the row")
	case unit != syntax.ByRange:
		b.Offset, err = cast(b.Offset, tBigint, assignment)
		return b, err
	case len(order) != 1:
		return b, sqlerr.New(sqlerr.Windowing, "a frame of RANGE with an offset needs an ORDER BY with one key")
	}
	return b, b.setEdge(order[0])
}

// setEdge gives a bound of RANGE its Key and Edge.
func (b *FrameBound) setEdge(order SortKey) (err error) {
	key, offset := order.Expr, unbounded(order.Type)
	switch key.Type.Kind {
	case value.Int: // the edge may lie outside the type
		key, err = cast(key, tDecimal, implicit)
		offset = tBigint
	case value.Time:
		key, err = cast(key, tInterval, implicit)
		offset = tInterval
	case value.Date, value.Timestamp, value.TimestampTZ, value.Interval:
		offset = tInterval
	case value.Real, value.Double:
		offset = tDouble
	case value.Decimal:
	default:
		return sqlerr.New(sqlerr.NotSupported, "a frame of RANGE with an offset needs a number or a time to order by")
	}
	if err != nil {
		return err
	}
	if b.Offset, err = cast(b.Offset, offset, implicit); err != nil {
		return sqlerr.New(sqlerr.NotSupported, "the offset of this frame must be of type %s", offset)
	}
	op := "+"
	if (b.Kind == syntax.Preceding) != order.Desc {
		op = "-"
	}
	edge, err := invoke(op, key, b.Offset)
	if err == nil {
		b.Key, b.Edge, err = Comparable(key, edge)
	}
	return err
}

// Streams reports whether the call reads no row after the current one.
func (w *WindowCall) Streams() bool {
	switch w.Name {
	case "row_number", "rank", "dense_rank":
		return true
	case "lag":
		offset, known := w.Args[1].Constant()
		return known && offset.Int() >= 0
	}
	return w.Aggregate != nil && w.Unit == syntax.ByRows && (w.End.Kind == syntax.CurrentRow || w.End.Kind == syntax.Preceding)
}

// Exprs returns all that the call evaluates.
func (w *WindowCall) Exprs() []*Expr {
	all := slices.Concat(w.Args, []*Expr{w.Start.Offset, w.Start.Key, w.Start.Edge, w.End.Offset, w.End.Key, w.End.Edge})
	if w.Aggregate != nil {
		all = append(all, w.Aggregate.Exprs()...)
	}
	return slices.DeleteFunc(all, func(e *Expr) bool { return e == nil })
}

// Map returns the call with each of its expressions rewritten.
func (w WindowCall) Map(rewrite func(*Expr) *Expr) *WindowCall {
	w.Args = MapAll(w.Args, rewrite)
	if w.Aggregate != nil {
		w.Aggregate = w.Aggregate.Map(rewrite)
	}
	for _, b := range []*FrameBound{&w.Start, &w.End} {
		if b.Key != nil {
			b.Key, b.Edge = rewrite(b.Key), rewrite(b.Edge)
		}
	}
	return &w
}

// Equal reports whether two calls over one window compute the same.
func (w *WindowCall) Equal(other *WindowCall) bool {
	return w.Name == other.Name && w.Unit == other.Unit && w.Exclude == other.Exclude && w.Start.Kind == other.Start.Kind && w.End.Kind == other.End.Kind &&
		len(w.Args) == len(other.Args) && (w.Aggregate == nil || w.Aggregate.Equal(other.Aggregate)) && slices.EqualFunc(w.Exprs(), other.Exprs(), sameArg)
}

func (w *WindowCall) String() string {
	if w.Aggregate != nil {
		return w.Aggregate.String()
	}
	return w.Name + "(" + listText(w.Args) + ")"
}
