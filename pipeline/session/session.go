// Package session runs clients' statements and transactions on a shard.
//
// A query reads a view, beside the applier, so it never holds up ingestion. A write is a job of the
// applier, under a time slice: see write.go. No client ever holds a lock.
package session

import (
	"cmp"
	"context"
	"sync/atomic"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/spill"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sql/stats"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/threads"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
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

// Remote returns a reader of a cluster's rows under a catalog, which lasts up to the call of done.
type Remote func(*catalog.Catalog) (rows exec.Cluster, done func())

// Executor runs the statements of all of a shard's clients. It is safe for concurrent use.
type Executor struct {
	engine *commit.Engine
	remote Remote
	// memory is that of the queries and open transactions. A write has its room in the applier's transaction.
	memory     spill.Pool
	statistics *stats.Cache
	plans      planCache
	// working counts the goroutines that run a query or a part of one.
	working atomic.Int32
}

// NewExecutor returns a shard's executor. With remote it is a cluster's gateway, which holds no rows and cannot write.
func NewExecutor(e *commit.Engine, remote Remote) *Executor {
	x := &Executor{engine: e, remote: remote, statistics: stats.NewCache(max(e.Budget.Statistics/stats.MaxBytes, 1))}
	x.plans.limit = max(e.Budget.Plans/cachedPlanBytes, 1)
	x.memory.Limit = func() int {
		if e.Store().Reclaimed() { // a backlog's batches have the memory
			return e.Budget.Queries / 5
		}
		return e.Budget.Queries
	}
	return x
}

// newMemory returns a part of the pool.
func (x *Executor) newMemory() *spill.Memory {
	return x.inPool(&spill.Memory{Space: x.engine.Temporary(), FixedLimit: x.engine.Budget.Queries})
}

func (x *Executor) inPool(m *spill.Memory) *spill.Memory {
	m.Pool = &x.memory
	m.Limit = x.engine.Budget.Query
	return m
}

// NewEnv returns an environment for a client's statement that begins now, outside the applier.
func (x *Executor) NewEnv(ctx context.Context) exec.Env {
	env := x.engine.NewEnv(ctx)
	env.Storage = x.storage()
	x.inPool(env.Memory)
	return env
}

// storage is nil in a cluster, where this store has none of the rows.
func (x *Executor) storage() expr.Storage {
	if x.remote != nil {
		return nil
	}
	return x.engine
}

// planning returns what a client's statements are planned against, for as long as a view is open.
func (x *Executor) planning(v *commit.View) plan.Context {
	c := v.Planning()
	if c.Sharded = x.remote != nil; c.Sharded {
		return c
	}
	c.Cores, c.LeastDivided = x.engine.Workers, x.engine.Budget.LeastDivided
	c.Statistics = func(t *catalog.Table) *stats.Table {
		size := c.Size(t.ID)
		gathered, _ := x.statistics.Of(v, t, size.Rows+size.Blind, x.engine.Now()) // a store that cannot be read fails the statement
		return gathered
	}
	return c
}

// fork takes a core that no query is using, unless a backlog needs them all.
func (x *Executor) fork(v *commit.View) (exec.Worker, bool) {
	reader, ok := v.Fork()
	if !ok || x.engine.Store().Reclaimed() {
		return exec.Worker{}, false
	}
	if int(x.working.Add(1)) > x.engine.Workers {
		x.working.Add(-1)
		return exec.Worker{}, false
	}
	threads.Add() // so that a live stream need not wait for a core
	return exec.Worker{Reader: reader, Memory: x.newMemory(), Close: func() error {
		x.working.Add(-1)
		return reader.Close()
	}}, true
}

// Prepare checks a statement. params has those types of its parameters that are known. client is nil unless it speaks PostgreSQL's protocol.
func (x *Executor) Prepare(statement syntax.Statement, params []value.Type, client expr.Session) (p *Prepared, err error) {
	v, err := x.engine.BriefView()
	if err != nil {
		return nil, err
	}
	err = v.Use(func(v *commit.View) (err error) {
		p, err = prepare(x.planning(v), statement, params, client)
		return err
	})
	return p, err
}

// Exec runs a statement that has no parameters.
func (x *Executor) Exec(ctx context.Context, statement syntax.Statement, out Results) error {
	return x.Run(ctx, newPrepared(statement), nil, out)
}

// Run runs a statement, whole or not at all. A write is reported once it is durable. Each parameter must be NULL or of its type.
func (x *Executor) Run(ctx context.Context, p *Prepared, params []value.Value, out Results) error {
	r, err := newRun(p, params, out)
	if err != nil {
		return err
	}
	defer r.returned.Close()
	if err := x.admit(p); err != nil {
		return err
	}
	if p.Writes {
		r.returnedMemory = x.newMemory()
	}
	p.expire(x.engine.Now())
	if p.Writes {
		err = x.write(ctx, r)
	} else {
		err = x.engine.Await(ctx, func() error { return x.query(ctx, r) })
	}
	if err != nil {
		return cmp.Or(ctx.Err(), x.engine.Err(), err)
	}
	return r.report(x.currentSize)
}

func (x *Executor) currentSize(table uint32) (size change.Size) {
	_ = x.engine.Read(func(v *commit.View) error { // it is only an estimate
		size = v.Planning().Size(table)
		return nil
	})
	return size
}

func (x *Executor) admit(p *Prepared) error {
	if p.Writes && x.remote != nil {
		return sqlerr.New(sqlerr.NotSupported,
			"a cluster takes no ad hoc write: a shard that moves replays its topics from its last snapshot, which could not repeat it; send an event instead")
	}
	return nil
}

func (x *Executor) query(ctx context.Context, r *run) error {
	if x.engine.Store().Reclaimed() { // a backlog keeps every core busy
		threads.Add()
	}
	x.working.Add(1)
	defer x.working.Add(-1)
	open := x.engine.View
	if last := r.planned.Load(); last != nil && last.Brief && !last.WantsValues {
		open = x.engine.BriefView
	}
	v, err := open()
	if err != nil {
		return err
	}
	return v.Use(func(v *commit.View) error {
		rows, done := x.rowsOf(v)
		defer done()
		return r.read(x.NewEnv(ctx), x.viewSource(v, rows))
	})
}

// rowsOf returns what statements read in a view.
func (x *Executor) rowsOf(v *commit.View) (rows kv.Reader, done func()) {
	if x.remote == nil {
		return v, func() {}
	}
	cluster, done := x.remote(v.Catalog)
	return gatewayReader{own: v, Cluster: cluster}, done
}

// gatewayReader reads a gateway's own state, and all else from the cluster.
type gatewayReader struct {
	exec.Cluster
	own kv.Reader
}

func (g gatewayReader) readerOf(key []byte) kv.Reader {
	if keyspace, _ := kv.Cut(key); keyspace == kv.State {
		return g.own
	}
	return g.Cluster
}

func (g gatewayReader) Get(key []byte) ([]byte, error) { return g.readerOf(key).Get(key) }

func (g gatewayReader) Scan(r kv.Range, visit func(key, value []byte) error) error {
	return g.readerOf(r.Low).Scan(r, visit)
}
