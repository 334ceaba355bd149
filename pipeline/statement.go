package pipeline

import (
	"cmp"
	"context"
	"slices"
	"sync/atomic"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// Results takes the outcome of a statement.
type Results interface {
	// Columns comes before any rows, and only for a statement that has rows.
	Columns([]plan.Column) error
	// Row takes values that are valid only during the call.
	Row([]value.Value) error
	// Affected ends a statement that writes.
	Affected(n int64) error
}

// Prepared is a statement that can be run many times, also at once.
type Prepared struct {
	// Params are the types of $1, $2 and so on. Columns is nil if it has no rows.
	Params  []value.Type
	Columns []plan.Column
	Writes  bool

	statement           syntax.Statement
	explained, analysed bool
	// described says that Columns has been promised to a client.
	described bool
	planned   atomic.Pointer[planned]
	runs      atomic.Uint64
}

type planned struct {
	*plan.Statement
	catalog *catalog.Catalog
	query   *exec.Prepared
}

// runsPerPlan is how often a plan is used before it is made again, for tables that may have grown.
const runsPerPlan = 1024

var explainColumns = []plan.Column{{Name: "plan", Type: value.Type{Kind: value.Text}}}

func newPrepared(statement syntax.Statement) *Prepared {
	p := &Prepared{statement: statement}
	if explain, ok := statement.(*syntax.Explain); ok {
		p.statement, p.explained, p.analysed = explain.Statement, true, explain.Analyze
	}
	p.Writes = syntax.Target(p.statement) != nil && p.explained == p.analysed
	return p
}

// Prepare checks a statement. params has those types of its parameters that are known.
func (s *Shard) Prepare(statement syntax.Statement, params []value.Type) (p *Prepared, err error) {
	err = s.read(func(v *view) (err error) {
		p, err = prepare(v, statement, params)
		return err
	})
	return p, err
}

func prepare(v *view, statement syntax.Statement, params []value.Type) (*Prepared, error) {
	p := newPrepared(statement)
	planning, err := v.planning()
	if err != nil {
		return nil, err
	}
	planning.Params = params
	if p.Params, err = plan.InferParams(planning, p.statement); err != nil {
		return nil, err
	}
	made, err := p.plan(v.catalog, func() (plan.Context, error) { return planning, nil })
	if err != nil {
		return nil, err
	}
	p.Columns, p.described = p.columnsOf(made.Statement), true
	return p, nil
}

func (p *Prepared) columnsOf(made *plan.Statement) []plan.Column {
	if p.explained {
		return explainColumns
	}
	return made.Columns
}

func (p *Prepared) plan(c *catalog.Catalog, planning func() (plan.Context, error)) (*planned, error) {
	if last := p.planned.Load(); last != nil && last.catalog == c && p.runs.Add(1)%runsPerPlan != 0 {
		return last, nil
	}
	against, err := planning()
	if err != nil {
		return nil, err
	}
	against.Params = p.Params
	made, err := plan.Plan(against, p.statement)
	if err != nil {
		return nil, err
	}
	if p.described && !slices.EqualFunc(p.Columns, p.columnsOf(made), func(a, b plan.Column) bool { return a.Name == b.Name && a.Type == b.Type }) {
		return nil, sqlerr.New(sqlerr.NotSupported, "cached plan must not change result type") // drivers know these words
	}
	next := &planned{made, c, exec.Prepare(made)}
	p.planned.Store(next)
	return next, nil
}

// Exec runs a statement that has no parameters.
func (s *Shard) Exec(ctx context.Context, statement syntax.Statement, out Results) error {
	return s.Run(ctx, newPrepared(statement), nil, out)
}

// Run runs a statement, whole or not at all. A query reads one state of the store and never holds
// up ingestion. A write takes its turn among the events for a bounded time, and is reported once it is durable.
// Each parameter must be NULL or of its type.
func (s *Shard) Run(ctx context.Context, p *Prepared, params []value.Value, out Results) error {
	r, err := newRun(p, params, out)
	if err = cmp.Or(err, s.admitStatement(p)); err != nil {
		return err
	}
	if p.Writes {
		err = s.write(ctx, r)
	} else {
		err = s.await(ctx, func() error { return s.query(ctx, r) })
	}
	if err != nil {
		return cmp.Or(ctx.Err(), context.Cause(s.life), err)
	}
	return r.report()
}

func (s *Shard) query(ctx context.Context, r *run) error {
	env := s.readEnv(ctx)
	env.Claim = &exec.Claim{Pool: &s.clients}
	defer env.Claim.Release()
	last := r.planned.Load()
	return s.readFor(last != nil && last.ByKeys(), func(v *view) error {
		s.gather(v)
		return r.read(env, v, v.shape, v.planning)
	})
}

func (s *Shard) admitStatement(p *Prepared) error {
	if p.Writes && s.opts.Gather != nil {
		return sqlerr.New(sqlerr.NotSupported,
			"a cluster takes no ad hoc write: a shard that moves replays its topics from its last snapshot, which could not repeat it; send an event instead")
	}
	return nil
}

// run is one run of an ad hoc statement.
type run struct {
	*Prepared
	params []value.Value
	out    Results
	counts *plan.Counts

	made    *planned
	changes exec.Changes
	// returned holds the packed rows of RETURNING until the write is durable.
	returned []byte
}

func newRun(p *Prepared, params []value.Value, out Results) (*run, error) {
	if len(params) != len(p.Params) {
		return nil, sqlerr.New(sqlerr.UndefinedParameter, "the statement has %d parameters, and %d were given", len(p.Params), len(params))
	}
	r := &run{Prepared: p, params: params, out: out}
	if p.analysed {
		r.counts = plan.NewCounts()
	}
	return r, nil
}

func discard([]value.Value) error { return nil }

// awaitsSweep reports whether a query uses a table that is half truncated.
func (r *run) awaitsSweep(sweeps []checkpoint.Truncation) bool {
	return len(sweeps) > 0 && slices.ContainsFunc(r.made.Tables, func(t *catalog.Table) bool { return sweeping(sweeps, t) })
}

func (r *run) read(env exec.Env, rows kv.Reader, of shape, planning func() (plan.Context, error)) (err error) {
	env.Params = r.params
	switch r.made, err = r.plan(of.catalog, planning); {
	case err != nil || r.explained && !r.analysed:
		return err
	case r.awaitsSweep(of.sweeps):
		return errHeld
	case r.explained || r.made.Abort != nil:
		return exec.Query(env, rows, r.made.Statement, r.counts, discard)
	}
	if err := r.out.Columns(r.made.Columns); err != nil {
		return err
	}
	return r.made.query.Query(env, rows, r.out.Row)
}

func (b *batch) surePlanning() (plan.Context, error) { return b.planning(), nil }

func (r *run) write(env exec.Env, b *batch) (err error) {
	if err := env.Context.Err(); err != nil {
		return err
	}
	if r.made, err = r.plan(b.catalog, b.surePlanning); err != nil {
		return err
	}
	if b.awaitsSweep(r.made.Tables) {
		return errHeld
	}
	if r.returned = r.returned[:0]; r.analysed { // it may have run before
		r.counts = plan.NewCounts()
	}
	env.Params, env.Counts = r.params, r.counts
	b.Bind(b.derived, env, b)
	r.changes, err = exec.Write(env, b, r.made.Statement, r.counts, func(row []value.Value) error {
		for _, v := range row {
			r.returned = value.Pack(r.returned, v)
		}
		if len(r.returned) > env.MemoryLimit/2 {
			return sqlerr.New(sqlerr.OutOfMemory, "the rows of RETURNING need more than their limit of %d MiB of memory", env.MemoryLimit>>21)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return b.FireTriggers()
}

// report gives what could not be given while the statement ran.
func (r *run) report() error {
	switch {
	case r.explained:
		err := r.out.Columns(explainColumns)
		for _, line := range plan.Explain(r.made.Statement, r.counts) {
			err = cmp.Or(err, r.out.Row([]value.Value{value.NewText(line)}))
		}
		return err
	case r.made.Abort != nil:
	case r.made.Write == nil:
		return nil
	case r.made.Columns != nil:
		err := r.out.Columns(r.made.Columns)
		for row := make([]value.Value, len(r.made.Columns)); len(r.returned) > 0 && err == nil; err = r.out.Row(row) {
			for i := range row {
				row[i], r.returned = value.Unpack(r.returned)
			}
		}
		if err != nil {
			return err
		}
	}
	return r.out.Affected(r.changes.Affected())
}

func (s *Shard) readEnv(ctx context.Context) exec.Env {
	return exec.Env{Context: ctx, Now: s.opts.Now().UnixMicro(), NextRowID: s.nextRowID, Random: s.seeds, MemoryLimit: s.budget.statement}
}
