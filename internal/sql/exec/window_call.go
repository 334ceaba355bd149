package exec

import (
	"math"
	"sort"

	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// windowCall computes one call for the rows of a partition.
type windowCall struct {
	*expr.WindowCall
	w *windower

	// inputs has width values for each row, and counts says whether an aggregate takes that row.
	inputs []value.Value
	width  int
	counts []bool
	// keys and edges are those of the frame's start and end under RANGE, for each row.
	keys, edges [2][]value.Value

	// fold has taken the rows of folded, and gave last for them.
	fold   expr.Accumulator
	folded span
	last   value.Value
	// merges says that the aggregate gives the same result from the states of blocks, which states has.
	merges bool
	states map[block]value.Value
}

// span is the rows from start up to end.
type span struct{ start, end int }

func (c *windowCall) clear() {
	clear(c.inputs)
	c.inputs, c.counts, c.fold = c.inputs[:0], c.counts[:0], nil
	c.states = nil
	for i := range c.keys {
		c.keys[i], c.edges[i] = c.keys[i][:0], c.edges[i][:0]
	}
}

func (c *windowCall) bounds() [2]*expr.FrameBound { return [2]*expr.FrameBound{&c.Start, &c.End} }

// collect keeps what the call needs of the input's current row.
func (c *windowCall) collect() (err error) {
	w := c.w
	start := len(c.inputs)
	c.width = len(c.Args)
	if a := c.Aggregate; a != nil {
		var counts bool
		if c.inputs, counts, err = a.Inputs(c.inputs, &w.env); err != nil {
			return err
		}
		c.width, c.counts = len(a.Args), append(c.counts, counts)
		c.inputs = append(c.inputs, make([]value.Value, start+c.width-len(c.inputs))...)
	}
	if c.inputs, err = w.appendValues(c.inputs, c.Args); err != nil {
		return err
	}
	for i := start; i < len(c.inputs) && err == nil; i++ {
		c.inputs[i], err = w.keep(c.inputs[i])
	}
	for i, b := range c.bounds() {
		if b.Key != nil && err == nil {
			c.keys[i], err = c.appendKept(c.keys[i], b.Key)
		}
		if b.Key != nil && err == nil {
			c.edges[i], err = c.appendKept(c.edges[i], b.Edge)
		}
	}
	return err
}

func (c *windowCall) appendKept(dst []value.Value, e *expr.Expr) ([]value.Value, error) {
	v, err := e.EvalStrict(&c.w.env)
	if err == nil {
		v, err = c.w.keep(v)
	}
	return append(dst, v), err
}

func (c *windowCall) input(row, arg int) value.Value { return c.inputs[row*c.width+arg] }

func count(n int) value.Value { return value.NewInt(int64(n)) }

// result returns the call's value for the partition's current row.
func (c *windowCall) result() (value.Value, error) {
	p := &c.w.partition
	switch c.Name {
	case "row_number":
		return count(p.current + 1), nil
	case "rank":
		return count(p.groupStart(p.group) + 1), nil
	case "dense_rank":
		return count(p.group + 1), nil
	case "percent_rank":
		return value.NewDouble(float64(p.groupStart(p.group)) / float64(max(p.size-1, 1))), nil
	case "cume_dist":
		return value.NewDouble(float64(p.groupStart(p.group+1)) / float64(p.size)), nil
	case "ntile":
		return c.tile()
	case "lag":
		return c.shifted(-1), nil
	case "lead":
		return c.shifted(1), nil
	}
	frame, err := c.frame()
	switch {
	case err != nil:
		return value.Value{}, err
	case c.Aggregate != nil:
		return c.aggregate(frame)
	}
	return c.pick(frame)
}

// tile is ntile. The first tiles get the rows that are left over.
func (c *windowCall) tile() (value.Value, error) {
	tiles := c.input(0, 0)
	switch {
	case tiles.IsNull():
		return tiles, nil
	case tiles.Int() <= 0:
		return tiles, sqlerr.New(sqlerr.InvalidNtile, "the argument of ntile must be greater than zero")
	}
	p := &c.w.partition
	size, larger := p.size/int(tiles.Int()), p.size%int(tiles.Int())
	if inLarger := larger * (size + 1); p.current >= inLarger {
		return count(larger + (p.current-inLarger)/size + 1), nil
	}
	return count(p.current/(size+1) + 1), nil
}

func (c *windowCall) shifted(sign int) value.Value {
	p := &c.w.partition
	offset := c.input(p.current, 1)
	switch row := p.current + sign*int(offset.Int()); {
	case offset.IsNull():
		return offset
	case row < 0 || row >= p.size:
		return c.input(p.current, 2)
	default:
		return c.input(row, 0)
	}
}

// frame returns the rows of the current one's frame. An exclusion cuts it into up to three spans.
func (c *windowCall) frame() (spans [3]span, err error) {
	var ends [2]int
	for i := range ends {
		if ends[i], err = c.bound(i); err != nil {
			return spans, err
		}
	}
	p := &c.w.partition
	whole := span{ends[0], max(ends[0], ends[1])}
	cut := func(start, end int) span {
		start = min(max(start, whole.start), whole.end)
		return span{start, max(min(end, whole.end), start)}
	}
	peers := span{p.groupStart(p.group), p.groupStart(p.group + 1)}
	switch c.Exclude {
	case syntax.ExcludeCurrent:
		return [3]span{cut(0, p.current), cut(p.current+1, p.size)}, nil
	case syntax.ExcludeGroup:
		return [3]span{cut(0, peers.start), cut(peers.end, p.size)}, nil
	case syntax.ExcludeTies:
		return [3]span{cut(0, peers.start), cut(p.current, p.current+1), cut(peers.end, p.size)}, nil
	}
	return [3]span{whole}, nil
}

// bound returns the frame's first row for side 0, and for side 1 the row after its last.
func (c *windowCall) bound(side int) (int, error) {
	p, b := &c.w.partition, c.bounds()[side]
	steps := 0
	if b.Offset != nil {
		offset, err := c.offset(b)
		if err != nil {
			return 0, err
		}
		if c.Unit == syntax.ByRange {
			return c.edge(side), nil
		}
		if steps = int(min(offset.Int(), math.MaxInt32)); b.Kind == syntax.Preceding {
			steps = -steps
		}
	}
	switch {
	case b.Kind == syntax.UnboundedPreceding:
		return 0, nil
	case b.Kind == syntax.UnboundedFollowing:
		return p.size, nil
	case c.Unit == syntax.ByRows:
		return min(max(p.current+steps+side, 0), p.size), nil
	}
	return p.groupStart(p.group + steps + side), nil
}

func (c *windowCall) offset(b *expr.FrameBound) (value.Value, error) {
	v, err := b.Offset.EvalStrict(&c.w.env)
	zero := value.FromInt(v.Kind(), 0)
	switch v.Kind() {
	case value.Decimal:
		zero = value.FromString(value.Decimal, "0")
	case value.Interval:
		zero = value.NewInterval(0, 0, 0)
	}
	switch {
	case err != nil:
	case v.IsNull():
		err = sqlerr.New(sqlerr.NullValue, "a frame's offset must not be NULL")
	case value.Compare(v, zero) < 0:
		err = sqlerr.New(sqlerr.InvalidFrameSize, "a frame's offset must not be negative")
	}
	return v, err
}

// edge is bound for an offset under RANGE. A row whose key is NULL has its peers as its frame.
func (c *windowCall) edge(side int) int {
	order, keys, edge := c.w.Order[0], c.keys[side], c.edges[side][c.w.current]
	return sort.Search(len(keys), func(row int) bool { return order.Compare(keys[row], edge) >= side })
}

// pick is first_value, last_value or nth_value.
func (c *windowCall) pick(frame [3]span) (value.Value, error) {
	n := 1
	switch c.Name {
	case "last_value":
		n = 0
		for _, s := range frame {
			n += s.end - s.start
		}
	case "nth_value":
		nth := c.input(c.w.current, 1)
		if !nth.IsNull() && nth.Int() <= 0 {
			return nth, sqlerr.New(sqlerr.InvalidNthValue, "the argument of nth_value must be greater than zero")
		}
		n = int(nth.Int())
	}
	for _, s := range frame {
		if n > 0 && n <= s.end-s.start {
			return c.input(s.start+n-1, 0), nil
		}
		n -= s.end - s.start
	}
	return value.Value{}, nil
}

// aggregate goes on from the last row's frame if this one only adds rows at its end, and otherwise starts again.
func (c *windowCall) aggregate(frame [3]span) (_ value.Value, err error) {
	switch whole := frame[0]; {
	case c.fold == nil || c.Exclude != "" || whole.start != c.folded.start || whole.end < c.folded.end:
		c.fold, c.folded.start = c.Aggregate.New(), whole.start
	case whole == c.folded:
		return c.last, nil
	default:
		frame[0].start = c.folded.end
	}
	c.folded.end = frame[0].end
	for _, s := range frame {
		if err := c.addRows(c.fold, s, math.MaxInt); err != nil {
			return value.Value{}, err
		}
	}
	c.last, err = c.fold.Result()
	return c.last, err
}
