package session

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// Prepared is a statement that can be run many times, also at once.
type Prepared struct {
	// Params are the types of $1, $2 and so on. Columns is nil if it has no rows.
	Params  []value.Type
	Columns []plan.Column
	Writes  bool

	// statement is written without any EXPLAIN, which explained and analysed stand for.
	written, statement  syntax.Statement
	explained, analysed bool
	// client is nil unless it is a PostgreSQL client's.
	client expr.Session
	// described says that Columns has been promised to a client.
	described bool
	tables    []*catalog.Table
	planned   atomic.Pointer[planned]
	// dueAt is when the plan has had its time, in Unix nanoseconds.
	dueAt atomic.Int64
}

// planned is a statement's plan under one catalog and time zone.
type planned struct {
	*plan.Statement
	catalog *catalog.Catalog
	zone    *time.Location
	query   *exec.Prepared
}

// planLife is how long a plan is used before it is made again, for tables that may have grown.
const planLife = 10 * time.Second

var explainColumns = []plan.Column{{Name: "plan", Type: value.Type{Kind: value.Text}}}

func newPrepared(statement syntax.Statement) *Prepared {
	p := &Prepared{written: statement, statement: statement}
	if explain, ok := statement.(*syntax.Explain); ok {
		p.statement = explain.Statement
		p.explained = true
		p.analysed = explain.Analyze
	}
	p.Writes = syntax.Target(p.statement) != nil && p.executes()
	return p
}

// Tables returns the stored tables that the statement used when it was prepared.
func (p *Prepared) Tables() []*catalog.Table { return p.tables }

// executes reports whether the statement is run, and not only explained.
func (p *Prepared) executes() bool { return !p.explained || p.analysed }

// zone returns the client's time zone as it is now.
func (p *Prepared) zone() *time.Location {
	if p.client == nil {
		return nil
	}
	return p.client.Zone()
}

func prepare(planning plan.Context, statement syntax.Statement, params []value.Type, client expr.Session) (*Prepared, error) {
	p := newPrepared(statement)
	p.client = client
	var err error
	planning.Params = params
	planning.Session = client
	planning.Zone = p.zone()
	if p.Params, err = plan.InferParams(planning, p.statement); err != nil {
		return nil, err
	}
	made, err := p.plan(planning)
	if err != nil {
		return nil, err
	}
	p.Columns = p.columnsOf(made.Statement)
	p.described = true
	p.tables = made.Tables
	return p, nil
}

func (p *Prepared) columnsOf(made *plan.Statement) []plan.Column {
	if p.explained {
		return explainColumns
	}
	return made.Columns
}

// DiscardPlan makes the next run plan the statement again.
func (p *Prepared) DiscardPlan() { p.planned.Store(nil) }

// expire drops a plan that is older than planLife.
func (p *Prepared) expire(now time.Time) {
	due := p.dueAt.Load()
	if now.UnixNano() > due && p.dueAt.CompareAndSwap(due, now.Add(planLife).UnixNano()) && due != 0 {
		p.DiscardPlan()
	}
}

func (made *planned) holdsIn(c plan.Context) bool {
	return made != nil && made.catalog == c.Catalog && made.zone == c.Zone
}

// plan returns the statement's plan for any values of its parameters.
func (p *Prepared) plan(against plan.Context) (*planned, error) {
	if last := p.planned.Load(); last.holdsIn(against) {
		return last, nil
	}
	made, err := p.planAnew(against)
	if err == nil {
		p.planned.Store(made)
	}
	return made, err
}

func (p *Prepared) planAnew(against plan.Context) (*planned, error) {
	against.Params = p.Params
	against.Session = p.client
	made, err := plan.Plan(against, p.statement)
	if err != nil {
		return nil, err
	}
	if p.described && !slices.EqualFunc(p.Columns, p.columnsOf(made), sameColumn) {
		return nil, sqlerr.New(sqlerr.NotSupported, "cached plan must not change result type") // drivers know these words
	}
	return &planned{Statement: made, catalog: against.Catalog, zone: against.Zone, query: exec.Prepare(made)}, nil
}

func sameColumn(a, b plan.Column) bool { return a.Name == b.Name && a.Type.String() == b.Type.String() }
