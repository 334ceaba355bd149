package repair

import (
	"context"
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/operators/dedup"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/compare"
)

// A wrong url must not spoil the copy. So the daemon changes a row that differs only if most of its table agrees,
// or if the upstream is trusted: the operator has run a repair from it, or it has shown a good part of the whole copy.

// keep compares a table as planned, as far as that is safe.
func (u *upstreamSchedule) keep(ctx context.Context, a appointment) (*Comparison, error) {
	if u.isTrusted() {
		return u.compare(ctx, a.table, a.mode)
	}
	o, err := u.compare(ctx, a.table, compare.FillAgreeing)
	t := u.engine.Catalog().TableByID(a.table)
	if t == nil || o == nil || o.Error != "" || o.Unmended() == 0 {
		return o, err
	}
	if a.mode != compare.Mend && !slices.ContainsFunc(t.Columns, func(c catalog.Column) bool { return c.Withheld != "" }) {
		return o, nil
	}
	if !o.MostlyAgrees() {
		o.Obstacle = "most of its rows differ, and this upstream has yet to prove the right one; check the url, and then run `ingestd verify --upstream --repair` once"
		return o, nil
	}
	return u.compare(ctx, a.table, a.mode)
}

// provesUpstream reports whether as many rows have agreed as make a tenth of the largest table. A tiny one may well be the same in another database,
// and the largest may be swollen with the rows of a truncate that the connector has skipped.
func (l *upstreamLink) provesUpstream(tx *commit.Tx, o *Comparison) bool {
	largest := int64(1)
	for _, t := range l.copies() {
		largest = max(largest, tx.Planning().Sizes[t.ID].Rows)
	}
	return 10*o.Agreeing() >= largest && o.MostlyAgrees()
}

// trustKey is that of the record of which upstream is trusted.
func (l *upstreamLink) trustKey() []byte {
	return dedup.AppendKey(nil, l.pipeline.Versions, dedup.KindCompared, 0)
}

func (l *upstreamLink) trust(tx *commit.Tx) {
	l.putRecord(tx, l.trustKey(), []byte(l.pipeline.Config.Upstream.Place()))
}

func (l *upstreamLink) isTrusted() (trusted bool) {
	_ = l.engine.Read(func(v *commit.View) error { // a store that cannot be read shows elsewhere
		record, _, err := dedup.ReadRecord(v, l.trustKey())
		trusted = string(record.Content) == l.pipeline.Config.Upstream.Place()
		return err
	})
	return trusted
}
