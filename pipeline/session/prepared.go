package session

import (
	"slices"
	"sync/atomic"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
)

// Prepared is a statement that can be run many times, also at once.
type Prepared struct {
	// Params are the types of $1, $2 and so on. Columns is nil if it has no rows.
	Params  []value.Type
	Columns []plan.Column
	Writes  bool

	// statement is without any EXPLAIN, which explained and analysed stand for.
	statement           syntax.Statement
	explained, analysed bool
	// described says that Columns has been promised to a client.
	described bool
	planned   atomic.Pointer[planned]
	runs      atomic.Uint64
}

// planned is a statement's plan under one catalog.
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
		p.statement = explain.Statement
		p.explained = true
		p.analysed = explain.Analyze
	}
	p.Writes = syntax.Target(p.statement) != nil && p.executes()
	return p
}

// executes reports whether the statement is run, and not only explained.
func (p *Prepared) executes() bool { return !p.explained || p.analysed }

func prepare(v *commit.View, statement syntax.Statement, params []value.Type) (*Prepared, error) {
	p := newPrepared(statement)
	planning := v.Planning()
	var err error
	planning.Params = params
	if p.Params, err = plan.InferParams(planning, p.statement); err != nil {
		return nil, err
	}
	made, err := p.plan(planning)
	if err != nil {
		return nil, err
	}
	p.Columns = p.columnsOf(made.Statement)
	p.described = true
	return p, nil
}

func (p *Prepared) columnsOf(made *plan.Statement) []plan.Column {
	if p.explained {
		return explainColumns
	}
	return made.Columns
}

// countRun drops a plan that has been used runsPerPlan times.
func (p *Prepared) countRun() {
	if p.runs.Add(1)%runsPerPlan == 0 {
		p.planned.Store(nil)
	}
}

// plan returns the statement's plan under a catalog.
func (p *Prepared) plan(against plan.Context) (*planned, error) {
	if last := p.planned.Load(); last != nil && last.catalog == against.Catalog {
		return last, nil
	}
	against.Params = p.Params
	made, err := plan.Plan(against, p.statement)
	if err != nil {
		return nil, err
	}
	if p.described && !slices.EqualFunc(p.Columns, p.columnsOf(made), sameColumn) {
		return nil, sqlerr.New(sqlerr.NotSupported, "cached plan must not change result type") // drivers know these words
	}
	next := &planned{Statement: made, catalog: against.Catalog, query: exec.Prepare(made)}
	p.planned.Store(next)
	return next, nil
}

func sameColumn(a, b plan.Column) bool { return a.Name == b.Name && a.Type == b.Type }
