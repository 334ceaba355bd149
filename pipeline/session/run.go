package session

import (
	"time"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/spill"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
)

// source is what a query reads.
type source struct {
	rows kv.Reader
	commit.Metadata
	planning plan.Context
	// fork is as in an exec.Env.
	fork func() (exec.Worker, bool)
}

func (x *Executor) viewSource(v *commit.View, rows kv.Reader) source {
	from := source{rows: rows, Metadata: v.Metadata, planning: x.planning(v)}
	if x.remote == nil {
		from.fork = func() (exec.Worker, bool) { return x.fork(v) }
	}
	return from
}

// target is what a write changes: the applier's transaction, or a client's draft.
type target interface {
	exec.Txn
	Planning() plan.Context
	ReachesTruncation(...*catalog.Table) bool
	SetEnv(exec.Env)
	FireTriggers() error
	DiscardTriggers()
	// Admit fails if the disk has no room for what has been written.
	Admit(grows bool) error
}

// run is one run of a statement.
type run struct {
	*Prepared
	params []value.Value
	zone   *time.Location
	// session is the client, or a record of it.
	session expr.Session
	out     Results

	// made is the plan. One that is set beforehand is used if it still holds.
	made *planned
	// counts are those of EXPLAIN ANALYZE, or nil.
	counts  *plan.Counts
	changes exec.Changes
	// returned holds the packed rows of RETURNING until the write is durable.
	returned       spill.List
	returnedMemory *spill.Memory
	packed         []byte
}

func newRun(p *Prepared, params []value.Value, out Results) (*run, error) {
	if len(params) != len(p.Params) {
		return nil, sqlerr.New(sqlerr.UndefinedParameter, "the statement has %d parameters, and %d were given", len(p.Params), len(params))
	}
	return &run{Prepared: p, params: params, zone: p.zone(), session: p.client, out: out}, nil
}

// choosePlan sets made.
func (r *run) choosePlan(against plan.Context) (err error) {
	against.Zone = r.zone
	if r.made.holdsIn(against) {
		return nil
	}
	r.made, err = r.plan(against)
	if err == nil && r.made.WantsValues && against.Statistics != nil {
		against.Values = r.params
		r.made, err = r.planAnew(against)
	}
	return err
}

// begin forgets any earlier attempt, and returns the statement's environment.
func (r *run) begin(env exec.Env) exec.Env {
	r.returned.Close()
	if r.analysed {
		r.counts = plan.NewCounts()
	}
	env.Params = r.params
	env.Zone = r.zone
	env.Session = r.session
	env.Counts = r.counts
	return env
}

// read runs a statement that does not write. It returns commit.ErrWait while a table that it reads is half truncated.
func (r *run) read(env exec.Env, from source) (err error) {
	if err = r.choosePlan(from.planning); err != nil || !r.executes() {
		return err
	}
	if from.Truncating(r.made.Tables) {
		return commit.ErrWait
	}
	env = r.begin(env)
	env.Fork = from.fork
	if r.explained || r.made.Abort != nil {
		return exec.Query(env, from.rows, r.made.Statement, r.counts, func([]value.Value) error { return nil })
	}
	if err := r.out.Columns(r.made.Columns); err != nil {
		return err
	}
	return r.made.query.Query(env, from.rows, r.out.Row)
}

// write runs a statement that writes, and its triggers. After an error the caller must undo it.
func (r *run) write(env exec.Env, to target) (err error) {
	if err := env.Context.Err(); err != nil {
		return err
	}
	if err = r.choosePlan(to.Planning()); err != nil {
		return err
	}
	if to.ReachesTruncation(r.made.Tables...) {
		return commit.ErrWait
	}
	env = r.begin(env)
	to.SetEnv(env)
	r.changes, err = exec.Write(env, to, r.made.Statement, r.counts, r.keepReturned)
	if err != nil {
		return err
	}
	if err := to.FireTriggers(); err != nil {
		return err
	}
	return to.Admit(r.changes.Inserts+r.changes.Updates > 0)
}

func (r *run) keepReturned(row []value.Value) error {
	r.packed = r.packed[:0]
	for _, v := range row {
		r.packed = value.Pack(r.packed, v)
	}
	return r.returned.Add(r.returnedMemory, r.packed)
}

// report gives the results that could not be given while the statement ran.
func (r *run) report(size plan.Sizes) error {
	switch {
	case r.explained:
		return r.reportPlan(size)
	case r.made.Abort != nil:
	case r.made.Write == nil:
		return nil
	case r.made.Columns != nil:
		if err := r.reportReturned(); err != nil {
			return err
		}
	}
	return r.out.Affected(r.changes.Affected())
}

func (r *run) reportPlan(size plan.Sizes) error {
	if err := r.out.Columns(explainColumns); err != nil {
		return err
	}
	for _, line := range plan.Explain(plan.Context{Catalog: r.made.catalog, Size: size}, r.made.Statement, r.counts) {
		if err := r.out.Row([]value.Value{value.NewText(line)}); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) reportReturned() error {
	if err := r.out.Columns(r.made.Columns); err != nil {
		return err
	}
	row := make([]value.Value, len(r.made.Columns))
	return r.returned.Each(func(packed []byte) error {
		for i := range row {
			row[i], packed = value.Unpack(packed)
		}
		return r.out.Row(row)
	})
}
