package repair

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/compare"
	"github.com/ingestd/ingestd/pipeline/internal/consume"
)

// The daemon compares a table when it withholds a column, when the stream has shown a change that it could not apply, when
// the table or its source has had a migration, and when verify_every has passed. It fills withheld columns each time,
// and mends the rest only where the configuration or the stream has asked for that.

// The times of the schedule, in units of the budget's Transit.
const (
	// lookEvery is the time between two looks at the local catalog.
	lookEvery = 2
	// refreshEvery is the time between two reads of the upstream's, while the local one stays the same.
	refreshEvery = 30
	// A comparison that has failed, or has left a column withheld, is tried again after a pause that doubles from the first of these to the second.
	firstRetry, lastRetry = 10, 3600
)

// upstreamSchedule decides when a pipeline's tables are compared.
type upstreamSchedule struct {
	upstreamLink
	// refreshedAt is when the upstream's catalog was read, under the local one refreshedUnder.
	refreshedAt    time.Time
	refreshedUnder *catalog.Catalog
	// down says that the log has been told that the upstream cannot be read.
	down    bool
	retries map[uint32]*retry
	// agenda has the tables that will come due, as of the last refresh.
	agenda []appointment
}

// appointment is a comparison to come.
type appointment struct {
	table uint32
	at    time.Time
	mode  compare.Mode
	// urgent says that readers lack something until then.
	urgent bool
}

// retry is a table whose last comparison has not done all that it was for.
type retry struct {
	at    time.Time
	pause time.Duration
	// version is that of the table then. Another is worth a try at once.
	version uint32
	// failure is what the log was told last.
	failure string
}

// KeepComparing sees to the pipelines that have an upstream, one table at a time. It ends with the engine.
func (s *Service) KeepComparing() error {
	ctx := s.engine.Context()
	schedules := map[string]*upstreamSchedule{}
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(lookEvery * s.engine.Budget.Transit):
		}
		s.compareDue(ctx, schedules, consume.Running)
	}
}

// CompareDue is one pass of KeepComparing, for the pipelines that have read all of their sources.
func (s *Service) CompareDue(ctx context.Context) {
	s.compareDue(ctx, map[string]*upstreamSchedule{}, consume.Stopped)
}

func (s *Service) compareDue(ctx context.Context, schedules map[string]*upstreamSchedule, state consume.State) {
	for _, p := range s.consumers.Config().Pipelines {
		consumer := s.consumers.Consumers()[p.Name]
		if p.Upstream == nil || consumer == nil || !slices.Contains([]consume.State{state, consume.Halted}, consumer.Status().State) {
			continue
		}
		if known := schedules[p.Name]; known == nil || known.pipeline != nil && known.pipeline.Config != p {
			schedules[p.Name] = &upstreamSchedule{upstreamLink: *s.newLink(p.Name, func(string, int64, int64) {}), retries: map[uint32]*retry{}}
			schedules[p.Name].down = known != nil && known.down
		}
		schedules[p.Name].run(ctx)
	}
}

// run compares all the tables that are due.
func (u *upstreamSchedule) run(ctx context.Context) {
	compared := map[uint32]bool{}
	isDue := func(a appointment) bool { return !compared[a.table] && !a.at.After(time.Now()) }
	for ctx.Err() == nil && u.refreshIfDue(ctx) {
		next := slices.IndexFunc(u.agenda, func(a appointment) bool { return a.urgent && isDue(a) })
		if next < 0 {
			next = slices.IndexFunc(u.agenda, isDue)
		}
		if next < 0 || u.stream("").Check() != nil {
			return
		}
		a := u.agenda[next]
		u.agenda = slices.Delete(u.agenda, next, next+1)
		compared[a.table] = true
		outcome, err := u.keep(ctx, a)
		if outcome != nil {
			u.noteOutcome(a.table, outcome)
			u.schedule(a.table)
		}
		if err != nil { // the outcome has told of it, and the other tables would fare no better now
			return
		}
	}
}

// refreshIfDue reports whether the upstream's catalog is at hand.
func (u *upstreamSchedule) refreshIfDue(ctx context.Context) bool {
	interval := refreshEvery * u.engine.Budget.Transit
	if u.down {
		interval = firstRetry * u.engine.Budget.Transit
	}
	if (u.down || u.refreshedUnder == u.engine.Catalog()) && time.Since(u.refreshedAt) < interval {
		return !u.down
	}
	u.refreshedUnder = u.engine.Catalog()
	err := u.refresh(ctx)
	u.refreshedAt = time.Now()
	u.agenda = nil
	if err == nil {
		for _, t := range u.copies() {
			u.schedule(t.ID)
		}
	}
	switch log := u.logOf(u.name); {
	case ctx.Err() != nil || errors.Is(err, compare.ErrChanged):
		u.refreshedUnder = nil
		return false
	case err != nil && !u.down:
		log.Warn("the upstream cannot be read, and ingestion goes on", "event", "upstream_down", "error", err.Error())
	case err == nil && u.down:
		log.Warn("the upstream can be read again", "event", "upstream_up")
	}
	u.down = err != nil
	return !u.down
}

// schedule puts a table on the agenda, if it will come due.
func (u *upstreamSchedule) schedule(id uint32) {
	in := u.engine.Catalog()
	t := in.TableByID(id)
	if t == nil {
		return
	}
	a := appointment{table: id, mode: compare.MendWithheld}
	if drift := in.DriftOf(t); u.pipeline.Config.Upstream.Repair || drift != nil && drift.Mend {
		a.mode = compare.Mend
	}
	a.at, a.urgent = u.dueAt(in, t)
	if r := u.retries[id]; r != nil && r.version == t.Version && r.at.After(a.at) {
		a.at = r.at
	}
	if a.at.Before(never) {
		u.agenda = append(u.agenda, a)
	}
}

// never is a time that no schedule reaches.
var never = time.Unix(1<<40, 0)

// dueAt returns when a table is to be compared.
func (u *upstreamSchedule) dueAt(in *catalog.Catalog, t *catalog.Table) (at time.Time, urgent bool) {
	settings, drift := u.pipeline.Config.Upstream, in.DriftOf(t)
	p, err := u.plan(t, in)
	if err != nil { // a comparison says why
		if drift != nil && drift.Gone || settings.VerifyEvery == 0 && !errors.Is(err, compare.ErrGone) {
			return never, false
		}
		return at, false
	}
	for column := range t.Columns {
		if u.fills(t, column, p) {
			return at, true
		}
	}
	var last *lastComparison
	err = u.engine.Read(func(v *commit.View) (err error) {
		last, err = u.lastComparisonOf(v, t)
		return err
	})
	switch {
	case err != nil: // a store that cannot be read shows elsewhere
		return never, false
	case drift != nil && (drift.Mend || settings.Repair):
		return at, true
	case last == nil && settings.VerifyEvery == 0 && !settings.Repair && drift == nil && (t.Mirror == nil || t.Mirror.HadSnapshot()):
		// Nothing speaks against the table, so only what changes from now on is worth reading it for.
		_ = u.engine.Do(func(tx *commit.Tx) error {
			u.putComparison(tx, t, p.Signature(), evidence{})
			return nil
		})
		return never, false
	case last == nil || last.Signature != p.Signature():
		return at, false
	case settings.VerifyEvery == 0:
		return never, false
	}
	return time.Now().Add(time.UnixMilli(last.At).Add(settings.VerifyEvery).Sub(u.engine.Now())), false
}

// noteOutcome puts off the next comparison of a table if this one has not left it in order, so that the source is not read over and over.
func (u *upstreamSchedule) noteOutcome(id uint32, o *Comparison) {
	in := u.engine.Catalog()
	t := in.TableByID(id)
	if t == nil || o.Error == "" && in.AllDrifts(t) == nil {
		delete(u.retries, id)
		return
	}
	transit := u.engine.Budget.Transit
	r := cmp.Or(u.retries[id], &retry{pause: firstRetry * transit / 2})
	r.pause = min(2*r.pause, lastRetry*transit)
	r.version = t.Version
	pause := r.pause
	if every := u.pipeline.Config.Upstream.VerifyEvery; every != 0 {
		pause = min(pause, every)
	}
	r.at = time.Now().Add(pause)
	if failure := cmp.Or(o.Error, o.Obstacle); failure != r.failure {
		r.failure = failure
		if failure != "" {
			u.logOf(u.name).Warn("a table could not be compared with its upstream, or not mended", "event", "compare_failed", "table", t.Name, "error", failure)
		}
	}
	u.retries[id] = r
}
