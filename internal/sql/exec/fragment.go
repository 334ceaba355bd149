package exec

import (
	"context"
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/value"
)

// Cluster reads the shards of one as a single store, and can have them work on the rows of a range.
type Cluster interface {
	kv.Reader
	// Filter is Scan for the keys whose rows meet a task's conditions.
	Filter(ctx context.Context, span kv.Range, task *Task, visit func(key, val []byte) error) error
	// Aggregate visits the packed groups of a task. One key may come many times.
	Aggregate(ctx context.Context, span kv.Range, task *Task, visit func(group []byte) error) error
}

// Task is a Fragment with the values that it reads, as plain data.
type Task struct {
	Fragment *algebra.Fragment
	// Params and Outer are packed.
	Params, Outer []byte
	Now           int64
}

// readPushed has the shards read a range.
func (s *scanner) readPushed(span kv.Range, visit func(key, val []byte) error) error {
	task := &Task{Fragment: &s.Pushed.Fragment, Outer: s.pack(nil, s.Pushed.Outer), Now: s.env.Now}
	for _, v := range s.env.Params {
		task.Params = value.Pack(task.Params, v)
	}
	cluster := s.reader.(Cluster)
	if n := s.Pushed.Grouped; n != nil {
		return cluster.Aggregate(s.env.Context, span, task, s.unpacking(slices.Concat(n.KeySlots, n.CallSlots), s.yield))
	}
	return cluster.Filter(s.env.Context, span, task, visit)
}

// RowSource yields stored rows.
type RowSource func(yield func(value.Row) error) error

// Run does the task on a shard. It calls emit with each packed group or, if the task has none, with nil while a row that meets its conditions is yielded.
func (t *Task) Run(env Env, table *catalog.Table, rows RowSource, emit func(group []byte) error) error {
	f := t.Fragment
	source := &supplied{Stored: algebra.Stored{Table: table}, rows: rows}
	source.frame = algebra.Frame{Columns: table.Columns}
	source.frame.Use(algebra.SlotsOf(f.Used...).Has)
	slots := slices.Max(append([]int{f.Base + len(table.Columns)}, f.Outer...)) + 1
	root, results, err := compileFragment(f, &algebra.Get{Relation: source, Base: f.Base, RowSlot: -1}, slots)
	if err != nil {
		return err
	}
	env.Now = t.Now
	for packed := t.Params; len(packed) > 0; {
		var v value.Value
		v, packed = value.Unpack(packed)
		env.Params = append(env.Params, v)
	}
	m := newMachine(&plan.Statement{Slots: slots + len(results)}, nil)
	m.bind(env, nil)
	defer m.reset()
	m.unpack(t.Outer, f.Outer)
	return m.compile(root, func() error { return emit(m.pack(nil, results)) })()
}

// compileFragment returns its plan, and the slots of its results, which are from firstFree on.
func compileFragment(f *algebra.Fragment, input algebra.Node, firstFree int) (root algebra.Node, results []int, err error) {
	filter := &algebra.Filter{Input: input}
	if filter.Conditions, err = expr.CompileAll(f.Conditions); err != nil || !f.Aggregates {
		return filter, nil, err
	}
	for i := range len(f.Keys) + len(f.Calls) {
		results = append(results, firstFree+i)
	}
	n := &algebra.Aggregate{Input: filter, KeySlots: results[:len(f.Keys)], CallSlots: results[len(f.Keys):]}
	for i, portable := range f.Calls {
		call, err := portable.Compile()
		if err != nil {
			return nil, nil, err
		}
		partial, _ := call.Split(n.CallSlots[i])
		n.Calls = append(n.Calls, partial)
	}
	n.Keys, err = expr.CompileAll(f.Keys)
	return n, results, err
}

// supplied is some rows of a table as a relation.
type supplied struct {
	algebra.Stored
	frame algebra.Frame
	rows  RowSource
}

func (*supplied) Size() float64 { return 0 }

func (s *supplied) Scan(_ *expr.Env, yield func([]value.Value) error) error {
	values := make([]value.Value, len(s.frame.Columns))
	return s.rows(func(row value.Row) error {
		if len(s.frame.Used) > 0 {
			row.Decode(values, s.frame.Used, s.frame.Kinds)
		}
		return yield(values)
	})
}
