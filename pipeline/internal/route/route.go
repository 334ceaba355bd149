package route

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/format"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/suggest"
	"github.com/ingestd/ingestd/operators/dedup"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
)

// Route is the way of a pipeline's events into one table. It does not change. A mirror has one for
// each table, and a new one whenever a table's layout changes.
type Route struct {
	// Rule is planned as of the route's making, which is all that decoding needs. It is nil
	// for the messages of a mirror that are about no table.
	Rule   *plan.Rule
	Format format.Options
	Dedup  dedup.Spec
}

// New plans a pipeline's rule, or for a mirror the default rule on the named table. Its error is a *catalog.Diagnostic.
func New(planning plan.Context, p *config.Pipeline, table string) (*Route, error) {
	r := &Route{Format: format.Options{
		Format:       p.Format,
		Placeholder:  p.Placeholder,
		Transactions: p.TransactionTopic != "",
		Ordered:      p.OrderBy != config.ByArrival,
		ManyTables:   p.Mirror != nil || p.SourceTable != "",
	}}
	if p.Mirror != nil && table == "" {
		return r, nil
	}
	var err error
	if r.Rule, err = PlanRule(planning, p, table); err != nil {
		return nil, err
	}
	r.planDecoding(p)
	return r, r.planDedup(planning.Catalog, p)
}

// Table returns the route's table as of its making. The route must have a Rule.
func (r *Route) Table() *catalog.Table { return r.Rule.Write.Table }

// planDecoding says which columns are read of each message.
func (r *Route) planDecoding(p *config.Pipeline) {
	t, o := r.Table(), &r.Format
	o.Columns = r.Rule.Event.Columns
	o.Version = t.Version
	o.Rule = p.Rule != ""
	o.KeyNamesRows = !o.Rule || p.Key != nil
	o.ReadsOldRows = o.Rule || p.Where != ""
	o.WholeOldRows = !o.Rule && t.Keyless()
	if t.Mirror != nil && t.Mirror.Merged == nil {
		o.SourceAs = t.Mirror.Identity()
	}
	o.Before = r.Rule.Before.Used
	o.Meta = r.Rule.Meta.Used

	names := catalog.Names(o.Columns)
	for _, name := range t.Names(t.Key) {
		o.Key = append(o.Key, slices.Index(names, name))
	}
	if t.Keyless() || slices.Contains(o.Key, -1) {
		o.Key = nil
	}
	o.Read = slices.DeleteFunc(slices.Clone(r.Rule.Event.Used), func(at int) bool {
		hasDefault := r.Rule.Defaults != nil && r.Rule.Defaults[at] != nil
		return o.Columns[at].Hidden || hasDefault
	})
}

// planDedup says how the route's events are told apart and ordered.
func (r *Route) planDedup(c *catalog.Catalog, p *config.Pipeline) error {
	t, o, spec := r.Table(), &r.Format, &r.Dedup
	*spec = dedup.Spec{
		Keyspace:        c.Pipeline(p.Name).Keyspace(),
		Name:            dedup.TableName(t),
		Table:           t,
		Columns:         o.Columns,
		Column:          dedup.BySource,
		ReadsOldRows:    o.ReadsOldRows,
		AllowsEqualRows: !o.Rule && t.Keyless(),
		// Each partition of a table has a snapshot of its own.
		MergesSnapshots: p.OnSnapshot == config.MergeRows || t.Mirror != nil && t.Mirror.Upstream.InParts,
	}
	if p.OrderBy == config.ByArrival {
		return nil
	}
	if err := r.planDedupKey(p); err != nil {
		return err
	}
	if p.OrderBy == config.BySource {
		o.VersionsSuffice = spec.InRow
		o.TrustPositions = p.OrderGiven
		return nil
	}
	var err error
	if spec.Column, err = r.eventColumn(p, "order_by", p.OrderBy); err != nil {
		return err
	}
	o.Also = append(slices.Clip(o.Also), spec.Column)
	if spec.Key == nil && p.Mirror == nil {
		return &catalog.Diagnostic{Place: setting(p, "order_by"), Summary: "Missing key",
			Detail: fmt.Sprintf("Table %q has no primary key, so order_by a column needs key: the columns that name a row at the source.", t.Name)}
	}
	return nil
}

// planDedupKey says which columns have a version.
func (r *Route) planDedupKey(p *config.Pipeline) error {
	o, spec := &r.Format, &r.Dedup
	switch {
	case p.Key != nil:
		for _, name := range p.Key {
			at, err := r.eventColumn(p, "key", name)
			if err != nil {
				return err
			}
			spec.Key = append(spec.Key, at)
		}
		o.Also = spec.Key
		if o.Rule {
			o.Key = spec.Key
		}
	case !o.Rule && r.Rule.Write.Strategy != plan.BlindWrite:
		spec.Key = o.Key
	}
	spec.InRow = !o.Rule && spec.Key != nil && slices.Equal(spec.Key, o.Key)
	return nil
}

// eventColumn returns the position of the column that a setting names.
func (r *Route) eventColumn(p *config.Pipeline, settingName, column string) (int, error) {
	names := catalog.Names(r.Format.Columns)
	at := slices.IndexFunc(names, func(name string) bool { return strings.EqualFold(name, column) })
	if at < 0 || r.Format.Columns[at].Computed() {
		return 0, &catalog.Diagnostic{Place: setting(p, settingName), Summary: "Unknown column",
			Detail: fmt.Sprintf("The events for table %q have no column %q. %s", r.Table().Name, column, suggest.Name(column, names))}
	}
	return at, nil
}

func block(p *config.Pipeline) catalog.Place { return catalog.Place{Block: "pipeline", Name: p.Name} }

func setting(p *config.Pipeline, name string) catalog.Place { return block(p).Of(name, "") }

// PlanRule plans a pipeline's SQL rule, or if it has none the default rule on the named table. Its error is a *catalog.Diagnostic.
func PlanRule(planning plan.Context, p *config.Pipeline, table string) (*plan.Rule, error) {
	strategy := plan.ParseStrategy(p.Strategy)
	switch {
	case p.Strategy != "" && strategy == "":
		return nil, &catalog.Diagnostic{Place: setting(p, "strategy"), Summary: "Unknown strategy",
			Detail: fmt.Sprintf("There is no strategy %q. %s", p.Strategy, suggest.Name(p.Strategy, plan.StrategyNames))}
	case strategy == plan.BlindWrite && p.OrderGiven && p.OrderBy != config.ByArrival:
		return nil, &catalog.Diagnostic{Place: setting(p, "strategy"), Summary: "Invalid strategy",
			Detail: "This cannot be a blind write: order_by reads what is stored of each key."}
	case p.Rule == "":
		rule, err := plan.DefaultRule(planning, planning.Catalog.Table(table), p.Where, strategy)
		if d, ok := errors.AsType[*catalog.Diagnostic](err); ok {
			d.Place = setting(p, "where")
			return nil, d
		}
		return rule, catalog.SQLDiagnostic(setting(p, "strategy"), "Invalid strategy", "", err)
	}
	rule, err := plan.SQLRule(planning, p.Rule, p.Columns, strategy)
	if d, ok := errors.AsType[*catalog.Diagnostic](err); ok { // in a column's default
		d.Place = block(p).Of(d.Place.Part, d.Place.PartName)
		return nil, d
	}
	return rule, catalog.SQLDiagnostic(setting(p, "rule"), "Invalid rule", p.Rule, err)
}

// Await plans the route of a pipeline's events, or for a mirror that of the messages about no table.
// It first waits for any backfill that the rule or a trigger needs, and calls waiting if it does.
func Await(ctx context.Context, e *commit.Engine, p *Pipeline, waiting func()) (r *Route, err error) {
	_, waitErr := e.AwaitCatalog(ctx, func(stored *catalog.Catalog) bool {
		var planning plan.Context
		if planning.Catalog, err = p.Catalog(stored); err != nil {
			return true
		}
		r, err = New(planning, p.Config, p.Config.Table)
		if err == nil && triggersCanRun(planning) || planning.Catalog.Backfills() == nil {
			return true
		}
		waiting()
		return false
	})
	return r, cmp.Or(waitErr, err)
}

func triggersCanRun(planning plan.Context) bool {
	for _, trigger := range planning.Catalog.Triggers {
		if _, err := plan.TriggerOf(planning, trigger); err != nil {
			return false
		}
	}
	return true
}
