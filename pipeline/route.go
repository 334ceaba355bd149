package pipeline

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/format"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/suggest"
	"github.com/ingestd/ingestd/operators/dedup"
)

// route is the way of a pipeline's events into one table. A mirror has one for
// each table, and a new one whenever a table's layout changes.
type route struct {
	// plan is the rule as of the route's making, which is all that decoding and hints
	// need. It is nil for the messages of a mirror that are about no table.
	plan   *plan.Rule
	format format.Options
	dedup  dedup.Spec

	// These are the applier's alone: the rule under the catalog that it last ran in.
	rule    *exec.Rule
	table   *catalog.Table
	tables  []*catalog.Table // all that it reads or writes
	resync  *catalog.Resync  // nil unless one is under way
	ruleFor *catalog.Catalog
	binding int
}

// newRoute plans a pipeline's rule, or for a mirror the default rule on the named table. Its error is a *catalog.Mistake.
func newRoute(planning plan.Context, p *config.Pipeline, table string) (r *route, err error) {
	r = &route{format: format.Options{Format: p.Format, Placeholder: p.Placeholder, Transactions: p.TransactionTopic != ""}}
	r.format.Ordered, r.format.ManyTables = p.OrderBy != config.ByArrival, p.Mirror != nil || p.SourceTable != ""
	if p.Mirror != nil && table == "" {
		return r, nil
	}
	if r.plan, err = planRule(planning, p, table); err != nil {
		return nil, err
	}
	t, o := r.plan.Write.Table, &r.format
	o.Columns, o.Version, o.Rule = r.plan.Event.Columns, t.Version, p.Rule != ""
	o.Before, o.Meta = r.plan.Before.Used, r.plan.Meta.Used
	names := catalog.Names(o.Columns)
	for _, name := range t.Names(t.Key) {
		o.Key = append(o.Key, slices.Index(names, name))
	}
	if t.Keyless() || slices.Contains(o.Key, -1) {
		o.Key = nil
	}

	o.Read = r.neededColumns()
	return r, r.planDedup(planning.Catalog, p)
}

// neededColumns returns the columns that the rule reads of an event, and has no default for.
func (r *route) neededColumns() []int {
	return slices.DeleteFunc(slices.Clone(r.plan.Event.Used), func(at int) bool {
		return r.format.Columns[at].Hidden || r.plan.Defaults != nil && r.plan.Defaults[at] != nil
	})
}

// planDedup says how the route's events are told apart and ordered. Its error is a *catalog.Mistake.
func (r *route) planDedup(c *catalog.Catalog, p *config.Pipeline) (err error) {
	t, o, spec := r.plan.Write.Table, &r.format, &r.dedup
	at, names := catalog.Place{Block: "pipeline", Name: p.Name}, catalog.Names(o.Columns)
	column := func(setting, name string) int {
		i := slices.IndexFunc(names, func(n string) bool { return strings.EqualFold(n, name) })
		if i < 0 || o.Columns[i].Computed() {
			err = &catalog.Diagnostic{Place: at.Of(setting, ""), Summary: "Unknown column",
				Detail: fmt.Sprintf("The events for table %q have no column %q. %s", t.Name, name, suggest.Name(name, names))}
		}
		return i
	}
	*spec = dedup.Spec{
		Keyspace: c.Pipeline(p.Name).Keyspace(), Name: tableName(t), Table: t, Columns: o.Columns,
		Column: dedup.BySource, ReadsOldRows: o.Rule || p.Where != "", AllowsEqualRows: !o.Rule && t.Keyless(),
	}
	switch {
	case p.OrderBy == config.ByArrival:
		return nil
	case p.Key != nil:
		for _, name := range p.Key {
			spec.Key = append(spec.Key, column("key", name))
		}
		if o.Also = spec.Key; o.Rule {
			o.Key = spec.Key
		}
	case !o.Rule && r.plan.Write.Strategy != plan.BlindWrite:
		spec.Key = o.Key
	}
	spec.InRow = !o.Rule && spec.Key != nil && slices.Equal(spec.Key, o.Key)
	if p.OrderBy == config.BySource {
		o.VersionsSuffice, o.TrustPositions = spec.InRow && p.Where == "", p.OrderGiven // `where` leaves only hashes to tell rows apart by
		return err
	}
	spec.Column = column("order_by", p.OrderBy)
	o.Also = append(slices.Clip(o.Also), spec.Column)
	if spec.Key == nil && p.Mirror == nil {
		err = &catalog.Diagnostic{Place: at.Of("order_by", ""), Summary: "Missing key",
			Detail: fmt.Sprintf("Table %q has no primary key, so order_by a column needs key: the columns that name a row at the source.", t.Name)}
	}
	return err
}

// tableName identifies a table to deduplication.
func tableName(t *catalog.Table) int64 {
	if t.Mirror != nil {
		return mirroredName(t.Mirror.Source)
	}
	return int64(t.ID)
}

// mirroredName identifies a mirror's table by its source's name, since a truncate can come before the table is made.
func mirroredName(source string) int64 { return int64(xxhash.Sum64String(source) | 1<<63) }

// planRule's error is a *catalog.Mistake.
func planRule(planning plan.Context, p *config.Pipeline, table string) (*plan.Rule, error) {
	at, strategy := catalog.Place{Block: "pipeline", Name: p.Name}, plan.ParseStrategy(p.Strategy)
	switch {
	case p.Strategy != "" && strategy == "":
		return nil, &catalog.Diagnostic{Place: at.Of("strategy", ""), Summary: "Unknown strategy",
			Detail: fmt.Sprintf("There is no strategy %q. %s", p.Strategy, suggest.Name(p.Strategy, plan.StrategyNames))}
	case strategy == plan.BlindWrite && p.OrderGiven && p.OrderBy != config.ByArrival:
		return nil, &catalog.Diagnostic{Place: at.Of("strategy", ""), Summary: "Invalid strategy", Detail: "This cannot be a blind write: order_by reads what is stored of each key."}
	case p.Rule == "":
		rule, err := plan.DefaultRule(planning, planning.Catalog.Table(table), p.Where, strategy)
		if m, ok := errors.AsType[*catalog.Diagnostic](err); ok {
			m.Place = at.Of("where", "")
			return nil, m
		}
		return rule, catalog.BadSQL(at.Of("strategy", ""), "Invalid strategy", "", err)
	}
	rule, err := plan.SQLRule(planning, p.Rule, p.Columns, strategy)
	if m, ok := errors.AsType[*catalog.Diagnostic](err); ok { // in a column's default
		m.Place = at.Of(m.Place.Part, m.Place.PartName)
		return nil, m
	}
	return rule, catalog.BadSQL(at.Of("rule", ""), "Invalid rule", p.Rule, err)
}

// awaitRoute plans the feed's route, after waiting for any fill that its rule or a trigger needs.
func (f *feed) awaitRoute(ctx context.Context) (err error) {
	_, waitErr := f.shard.awaitCatalog(ctx, func(c *catalog.Catalog) bool {
		if c, err = f.sees(c); err != nil {
			return true
		}
		planning := plan.Context{Catalog: c}
		f.route, err = newRoute(planning, f.config, f.config.Table)
		usable := err == nil && !slices.ContainsFunc(c.Triggers, func(g catalog.Trigger) bool {
			_, err := plan.TriggerOf(planning, g)
			return err != nil
		})
		if usable || c.Backfills() == nil {
			return true
		}
		f.update(func(l *liveState) { l.state = waiting })
		return false
	})
	return cmp.Or(waitErr, err)
}

// follow has the route's rule run under the batch's catalog, which the end of a fill or a mirror may have changed.
func (b *batch) follow(f *feed, r *route) error {
	if r.ruleFor != b.catalog {
		c, err := f.sees(b.catalog)
		if err != nil {
			return err
		}
		rule, err := planRule(plan.Context{Catalog: c, Sizes: b.sizes}, f.config, r.plan.Write.Table.Name)
		if err != nil {
			return err
		}
		if r.resync = nil; f.config.Rule == "" {
			r.resync = c.ResyncOf(rule.Write.Table)
		}
		r.tables = append(slices.Clip(rule.Tables), rule.Write.Table)
		r.rule, r.table, r.ruleFor, r.binding = exec.NewRule(rule), rule.Write.Table, b.catalog, -1
	}
	if r.binding != b.binding {
		r.binding = b.binding
		r.rule.Bind(b.env, b)
	}
	return nil
}
