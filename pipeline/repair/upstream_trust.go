package repair

import (
	"cmp"
	"context"
	"slices"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/operators/dedup"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/compare"
)

// A wrong url must not spoil the copy. So the daemon changes a table's rows, or drops its column, only if most of that table agrees
// with the upstream, or else the upstream is trusted: the operator has run a repair from it, or half of the whole copy has agreed.
// That half is weighed anew each time, since a small table that came first may well be the same in another database.

// evidence is what one table has shown of an upstream.
type evidence struct {
	// Place is the upstream's.
	Place string `json:"place"`
	// Agreed is the most rows that have been equal in a comparison where most were. It leaves out those that were Mended while most differed, which prove nothing.
	Agreed int64 `json:"agreed"`
	Mended int64 `json:"mended"`
	// These are of the last comparison: the table's rows, whether most of them agreed, and whether it looked swollen.
	Rows    int64 `json:"rows"`
	Agrees  bool  `json:"agrees"`
	Swollen bool  `json:"swollen"`
}

func (e evidence) with(o *Comparison, rows int64) evidence {
	e.Rows = rows
	e.Agrees = o.MostlyAgrees()
	e.Swollen = !e.Agrees && o.Agreeing() > o.Missing+o.Wrong && o.Agreeing()*swelling >= o.Extra
	if e.Agrees {
		e.Agreed = max(e.Agreed, o.Agreeing()-e.Mended)
	} else {
		e.Mended += o.Mended
	}
	return e
}

// A table that has most of its source's rows and many more is swollen, as by a truncate that the connector has skipped. Its extra
// rows do not speak against the upstream, up to swelling times as many as agree. A few seeded rows are too few for that.
const swelling = 10

// keep compares a table as planned, as far as that is safe.
func (u *upstreamSchedule) keep(ctx context.Context, a appointment) (*Comparison, error) {
	if u.weigh().trusted() {
		return u.compare(ctx, a.table, a.mode)
	}
	defer func() { u.refreshedUnder = nil }() // the catalog may have a drop that waited for this
	o, err := u.compare(ctx, a.table, compare.FillAgreeing)
	t := u.engine.Catalog().TableByID(a.table)
	if t == nil || o == nil || o.Error != "" || o.Unmended() == 0 {
		return o, err
	}
	if a.mode != compare.Mend && !slices.ContainsFunc(t.Columns, func(c catalog.Column) bool { return c.Withheld != "" }) {
		return o, nil
	}
	if !o.MostlyAgrees() && !u.seekTrust(ctx) {
		o.Obstacle = "most of its rows differ, and this upstream has yet to prove the right one; check the url, and then run `ingestd verify --upstream --repair` once"
		return o, nil
	}
	return u.compare(ctx, a.table, a.mode)
}

// seekTrust compares the tables that have had little or no say, until the upstream is trusted. It reports whether it is.
func (u *upstreamSchedule) seekTrust(ctx context.Context) bool {
	for _, id := range u.weigh().unheard {
		if u.weigh().trusted() {
			break
		}
		if _, err := u.compare(ctx, id, compare.Report); err != nil {
			break // the table's next comparison meets that error too, and tells of it
		}
	}
	return u.weigh().trusted()
}

// trust is all that speaks for an upstream.
type trust struct {
	vouched      bool
	agreed, rows int64
	// agreeing has the tables that mostly agree, and those with no rows to lose.
	agreeing map[uint32]bool
	// unheard has those that have doubled since they were compared, the largest first.
	unheard []uint32
}

func (t trust) trusted() bool { return t.vouched || t.agreed > 0 && 2*t.agreed >= t.rows }

func (t trust) mayAlter(table uint32) bool { return t.agreeing[table] || t.trusted() }

func (l *upstreamLink) weigh() trust {
	sum := trust{agreeing: map[uint32]bool{}}
	err := l.engine.Read(func(v *commit.View) error {
		record, _, err := dedup.ReadRecord(v, l.vouchedKey())
		if err != nil {
			return err
		}
		sum.vouched = string(record.Content) == l.pipeline.Config.Upstream.Place()
		sizes, err := checkpoint.Sizes(v)
		if err != nil {
			return err
		}
		for _, t := range l.copies() {
			last, err := l.lastComparisonOf(v, t)
			if err != nil {
				return err
			}
			sum.add(t.ID, sizes[t.ID].Rows, l.evidenceIn(last))
		}
		slices.SortFunc(sum.unheard, func(a, b uint32) int { return cmp.Compare(sizes[b].Rows, sizes[a].Rows) })
		return nil
	})
	if err != nil { // a store that cannot be read shows elsewhere
		return trust{}
	}
	return sum
}

func (t *trust) add(table uint32, rows int64, e evidence) {
	isCurrent := rows <= 2*e.Rows
	t.agreeing[table] = rows == 0 || e.Agrees && isCurrent
	if !isCurrent {
		t.unheard = append(t.unheard, table)
	}
	if e.Swollen && isCurrent {
		rows = max(min(rows, e.Agreed), rows/swelling)
	}
	t.agreed += e.Agreed
	t.rows += rows
}

// evidenceIn returns what a table's record, which may be nil, says of the present upstream.
func (l *upstreamLink) evidenceIn(last *lastComparison) evidence {
	place := l.pipeline.Config.Upstream.Place()
	if last == nil || last.Evidence.Place != place {
		return evidence{Place: place}
	}
	return last.Evidence
}

// vouchedKey is that of the record of which upstream the operator has run a repair from.
func (l *upstreamLink) vouchedKey() []byte {
	return dedup.AppendKey(nil, l.pipeline.Versions, dedup.KindCompared, 0)
}

func (l *upstreamLink) vouch(tx *commit.Tx) {
	l.putRecord(tx, l.vouchedKey(), []byte(l.pipeline.Config.Upstream.Place()))
}
