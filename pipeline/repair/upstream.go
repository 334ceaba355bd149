package repair

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/suggest"
	"github.com/ingestd/ingestd/internal/upstream"
	"github.com/ingestd/ingestd/operators/dedup"
	"github.com/ingestd/ingestd/pipeline/internal/apply"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/compare"
	"github.com/ingestd/ingestd/pipeline/internal/route"
)

// Compare asks for tables to be compared with their upstream databases.
type Compare struct {
	// Tables is empty for all that have an upstream.
	Tables []string
	Repair bool
}

// Comparison is what has been found and done in one table.
type Comparison = compare.Outcome

// CompareUpstream compares tables, and hands over each one's outcome. What is wrong with one table does not stop the others.
func (s *Service) CompareUpstream(ctx context.Context, request Compare, report Reporter, each func(*Comparison) error) error {
	whole := s.consumers.Config()
	var tables []string
	for _, name := range request.Tables {
		tables = append(tables, s.engine.Catalog().CurrentName(name))
	}
	if err := s.checkComparable(whole, tables); err != nil {
		return err
	}
	mode := compare.Report
	if request.Repair {
		mode = compare.Mend
	}
	for _, p := range whole.Pipelines {
		if p.Upstream == nil {
			continue
		}
		if err := s.newLink(p.Name, report).compareAll(ctx, tables, mode, each); err != nil {
			return fmt.Errorf("pipeline %q: %w", p.Name, err)
		}
	}
	return nil
}

func (s *Service) checkComparable(whole *config.Config, tables []string) error {
	c := s.engine.Catalog()
	for _, name := range tables {
		t := c.Table(name)
		if t == nil {
			return fmt.Errorf("there is no table %q. %s", name, suggest.Name(name, c.TableNames()))
		}
		if !slices.ContainsFunc(whole.Pipelines, func(p *config.Pipeline) bool { return p.Upstream != nil && route.Writes(p, c, t) }) {
			return fmt.Errorf("table %q is not copied by a pipeline that has an upstream block", name)
		}
	}
	return nil
}

// upstreamLink is the work between one pipeline and its upstream. It is not safe for concurrent use.
type upstreamLink struct {
	*Service
	name   string
	report Reporter

	// pipeline and tables are as of the last refresh.
	pipeline *route.Pipeline
	tables   []*upstream.Table
	// unrefreshed has the tables that cannot take what the upstream's catalog says.
	unrefreshed map[uint32]bool
}

func (s *Service) newLink(pipeline string, report Reporter) *upstreamLink {
	return &upstreamLink{Service: s, name: pipeline, report: report, unrefreshed: map[uint32]bool{}}
}

func (l *upstreamLink) open() upstream.Database {
	return l.consumers.OpenUpstream(l.pipeline.Config.Upstream)
}

// refresh reads the configuration and the upstream's catalog again, and has a mirror learn from that.
func (l *upstreamLink) refresh(ctx context.Context) error {
	whole := l.consumers.Config()
	p, err := whole.Pipeline(l.name)
	stored := l.engine.Catalog().Pipeline(l.name)
	if err != nil || p.Upstream == nil || stored == nil {
		return compare.ErrChanged
	}
	l.pipeline = route.NewPipeline(whole, p, stored)
	db := l.open()
	defer db.Close()
	l.tables, err = db.Tables(ctx)
	var now upstream.Moment // it dates the drops that only a catalog with numbers can show
	if err == nil && slices.ContainsFunc(l.tables, func(t *upstream.Table) bool { return t.ID != 0 }) {
		now, err = db.Now(ctx)
	}
	if err != nil {
		return fmt.Errorf("the upstream cannot be read: %w", err)
	}
	return l.refreshMirror(now)
}

// copies returns the tables that the pipeline writes.
func (l *upstreamLink) copies() []*catalog.Table {
	c := l.engine.Catalog()
	return slices.DeleteFunc(slices.Clone(c.Tables), func(t *catalog.Table) bool {
		isFrozen := t.Mirror != nil && (t.Mirror.Upstream.Root != "" || !l.pipeline.Config.Takes(t.Mirror.Source))
		return isFrozen || !route.Writes(l.pipeline.Config, c, t)
	})
}

func (l *upstreamLink) compareAll(ctx context.Context, only []string, mode compare.Mode, each func(*Comparison) error) error {
	if err := l.refresh(ctx); err != nil {
		return err
	}
	// A mirror may have tables yet to make, and a backlog would make every row a suspect.
	if err := l.stream("").CatchUp(ctx); err != nil {
		return err
	}
	for _, t := range l.copies() {
		if len(only) > 0 && !slices.Contains(only, t.Name) {
			continue
		}
		outcome, err := l.compare(ctx, t.ID, mode)
		if err == nil && outcome != nil && outcome.Mended > 0 { // the operator has vouched for it
			err = l.engine.Do(func(tx *commit.Tx) error {
				l.vouch(tx)
				return nil
			})
		}
		if outcome != nil {
			err = cmp.Or(each(outcome), err)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// plan returns that of a table as it is now.
func (l *upstreamLink) plan(t *catalog.Table, in *catalog.Catalog) (*compare.Plan, error) {
	for _, other := range l.pipeline.Whole.Pipelines {
		if other != l.pipeline.Config && route.Writes(other, in, t) {
			return nil, fmt.Errorf("pipeline %q writes it too, so it is no copy of one source", other.Name)
		}
	}
	var streamed string
	if t.Mirror == nil {
		progress, _, err := l.engine.Progress(l.pipeline.ID)
		if err != nil {
			return nil, err
		}
		streamed = progress.SourceTable
	}
	sources, err := compare.Sources(l.pipeline, t, streamed, l.tables)
	if err != nil {
		return nil, err
	}
	db := l.open()
	defer db.Close()
	return compare.NewPlan(db, l.pipeline, in, t, sources)
}

// maxAttempts is how often a comparison starts again because of migrations.
const maxAttempts = 5

// compare compares one table, and acts on the outcome. That is nil if the table is gone. An error is one that the pipeline's other tables would meet too.
func (l *upstreamLink) compare(ctx context.Context, id uint32, mode compare.Mode) (outcome *Comparison, err error) {
	unlock, err := l.lockComparisons(ctx, l.name, l.report)
	if err != nil {
		return nil, err
	}
	defer unlock()
	began := time.Now()
	var mended, filled int64 // of the attempts that a migration has cut short
	for attempt := 1; ; attempt++ {
		t := l.engine.Catalog().TableByID(id)
		if t == nil {
			return nil, nil
		}
		var again bool
		outcome, again, err = l.attempt(ctx, t, mode)
		if !again || attempt == maxAttempts {
			break
		}
		mended += outcome.Mended
		filled += outcome.Filled
	}
	outcome.Wrong += mended
	outcome.Mended += mended
	outcome.Unknown += filled
	outcome.Filled += filled
	if err := cmp.Or(l.engine.Err(), ctx.Err()); err != nil {
		return nil, fmt.Errorf("the comparison was interrupted: %w", err)
	}
	if err != nil {
		outcome.Error = err.Error()
		if errors.As(err, new(*compare.BehindError)) {
			return outcome, errors.New("its other tables are not compared, as the connector is behind")
		}
		return outcome, nil
	}
	l.logOf(l.name).Info("a table has been compared with its upstream", "event", "compared", "table", outcome.Table, "rows", outcome.Rows,
		"missing", outcome.Missing, "extra", outcome.Extra, "wrong", outcome.Wrong, "mended", outcome.Mended, "filled", outcome.Filled,
		"seconds", float64(time.Since(began).Milliseconds())/1000)
	return outcome, nil
}

// attempt runs one comparison. again says that a migration has cut it short.
func (l *upstreamLink) attempt(ctx context.Context, t *catalog.Table, mode compare.Mode) (outcome *Comparison, again bool, err error) {
	outcome = &Comparison{Table: t.Name}
	in := l.engine.Catalog()
	if t = in.TableByID(t.ID); t == nil {
		return outcome, true, compare.ErrChanged
	}
	stream := l.stream(t.Name)
	opts := compare.Options{Engine: l.engine, Open: l.open, Stream: stream, Mode: mode, Progress: l.report}
	p, err := l.plan(t, in)
	if err == nil {
		err = stream.Check()
	}
	if err == nil {
		outcome, err = compare.Run(ctx, opts, p)
	}
	if err == nil {
		return outcome, false, l.conclude(ctx, t, in.DriftOf(t), p, outcome, mode)
	}
	// The upstream's catalog may have been out of date.
	was := l.tables
	if ctx.Err() != nil || l.refresh(ctx) != nil {
		return outcome, false, err
	}
	sameTable := func(a, b *upstream.Table) bool { return a.Name == b.Name && a.Fingerprint == b.Fingerprint }
	if errors.Is(err, compare.ErrChanged) || !slices.EqualFunc(was, l.tables, sameTable) {
		return outcome, true, err
	}
	if !errors.Is(err, compare.ErrGone) {
		return outcome, false, err
	}
	// The table may only have been renamed, by a statement that is still on its way.
	if err := compare.AwaitStream(ctx, opts, l.pipeline, t); err != nil {
		return outcome, errors.Is(err, compare.ErrChanged), err
	}
	if now := l.engine.Catalog().TableByID(t.ID); now == nil || now.Mirror == nil || now.Mirror.Source != t.Mirror.Source {
		return outcome, true, compare.ErrChanged
	}
	return outcome, false, cmp.Or(l.markGone(t), err)
}

func (l *upstreamLink) markGone(t *catalog.Table) error {
	return l.engine.Do(func(tx *commit.Tx) error {
		if known := tx.Catalog().DriftOf(t); known != nil && known.Gone || tx.Catalog().TableByID(t.ID) == nil {
			return nil
		}
		return tx.ChangeCatalog(tx.Catalog().StartDrift(catalog.Drift{Table: t.ID, Reason: "the upstream no longer has it", Gone: true}))
	})
}

// lastComparison is what is stored of a table's.
type lastComparison struct {
	// Signature is that of its plan, and At its end in Unix milliseconds.
	Signature uint64   `json:"signature"`
	At        int64    `json:"at"`
	Evidence  evidence `json:"evidence"`
}

func (l *upstreamLink) comparisonKey(t *catalog.Table) []byte {
	return dedup.AppendKey(nil, l.pipeline.Versions, dedup.KindCompared, int64(t.ID))
}

// lastComparisonOf returns nil for a table that has had none.
func (l *upstreamLink) lastComparisonOf(in kv.Reader, t *catalog.Table) (*lastComparison, error) {
	record, found, err := dedup.ReadRecord(in, l.comparisonKey(t))
	if !found || err != nil {
		return nil, err
	}
	last := new(lastComparison)
	return last, json.Unmarshal(record.Content, last)
}

func (l *upstreamLink) putComparison(tx *commit.Tx, t *catalog.Table, signature uint64, shown evidence) {
	content, _ := json.Marshal(lastComparison{Signature: signature, At: l.engine.Now().UnixMilli(), Evidence: shown}) // it is plain data
	l.putRecord(tx, l.comparisonKey(t), content)
}

// putRecord does nothing if the pipeline's keyspace has been replaced meanwhile.
func (l *upstreamLink) putRecord(tx *commit.Tx, key, content []byte) {
	if stored := tx.Catalog().PipelineByID(l.pipeline.ID); stored != nil && stored.Keyspace() == l.pipeline.Versions {
		tx.Dedup().Put(key, dedup.Record{Content: content})
	}
}

// conclude stores the outcome of a whole comparison, and serves the columns that it has filled. before is the drift that the table had at its start.
func (l *upstreamLink) conclude(ctx context.Context, t *catalog.Table, before *catalog.Drift, p *compare.Plan, o *Comparison, mode compare.Mode) error {
	err := l.engine.Do(func(tx *commit.Tx) error {
		c := tx.Catalog()
		if c.TableByID(t.ID) == nil {
			return nil
		}
		last, err := l.lastComparisonOf(tx, t)
		if err != nil {
			return err
		}
		l.putComparison(tx, t, p.Signature(), l.evidenceIn(last).with(o, tx.Size(t.ID).Rows))
		found := catalog.Drift{Table: t.ID, Reason: fmt.Sprintf("the last comparison with the upstream left %d of its rows different", o.Unmended())}
		if !o.MostlyAgrees() {
			found.Reason += ", which is most of them, so check the upstream's url before a repair"
		}
		switch known := c.DriftOf(t); {
		case known != nil && (before == nil || *known != *before): // it has begun since
		case known != nil && known.Mend && mode != compare.Mend && o.Unmended() > 0:
		case o.Unmended() > 0 && (known == nil || *known != found):
			return tx.ChangeCatalog(c.StartDrift(found))
		case o.Unmended() == 0 && o.Busy == 0 && known != nil:
			return tx.ChangeCatalog(c.EndDrift(t))
		}
		return nil
	})
	if err != nil || mode == compare.Report {
		return err
	}
	for at, column := range t.Columns {
		if !l.fills(t, at, p) || column.Lineage == "" && (o.Obstacle != "" || o.Busy > 0) {
			continue
		}
		// This fails if a row is still unknown, and then the column stays withheld.
		if _, err := l.Settle(ctx, Settle{Table: t.Name, Column: column.Name}, l.report); err != nil {
			o.Notes = append(slices.Clip(o.Notes), fmt.Sprintf("column %q stays withheld: %v", column.Name, err))
		}
	}
	return nil
}

// fills reports whether a comparison lets a withheld column be served. A declared one would go stale again unless it now reads another field.
func (l *upstreamLink) fills(t *catalog.Table, column int, p *compare.Plan) (fills bool) {
	if !p.Fills(column) || t.Mirror != nil {
		return p.Fills(column)
	}
	_ = l.engine.Read(func(v *commit.View) error { // a store that cannot be read shows elsewhere
		vanished, err := apply.HasVanished(v, l.pipeline.Versions, t, column)
		fills = !vanished && err == nil
		return err
	})
	return fills
}

// lockComparisons waits for a pipeline's turn, as its events can be watched for one comparison only.
func (s *Service) lockComparisons(ctx context.Context, pipeline string, report Reporter) (unlock func(), err error) {
	s.mu.Lock()
	if s.comparing[pipeline] == nil {
		s.comparing[pipeline] = make(chan struct{}, 1)
	}
	turn := s.comparing[pipeline]
	s.mu.Unlock()
	if len(turn) > 0 {
		report("waiting for another comparison", 0, 0)
	}
	select {
	case turn <- struct{}{}:
		return func() { <-turn }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}
