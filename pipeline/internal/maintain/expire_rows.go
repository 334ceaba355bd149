package maintain

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
)

// KeepExpiringRows takes each table that has a ttl in turn, until the engine ends.
func KeepExpiringRows(e *commit.Engine) error {
	due := map[uint32]time.Time{}
	blocked := map[uint32]bool{}
	for {
		for _, t := range e.Catalog().Tables {
			start := e.Now()
			if t.TTL.Column == "" && !blocked[t.ID] || start.Before(due[t.ID]) {
				continue
			}
			refusal, err := ExpireRows(e.Context(), e, t.ID)
			if err != nil {
				return err
			}
			// A table that takes long to search gets a twentieth of the time at most.
			due[t.ID] = start.Add(max(min(t.TTL.After/10, time.Minute), 20*e.Now().Sub(start)))
			switch {
			case refusal != nil && !blocked[t.ID]:
				e.Log.Warn("rows that have expired cannot be deleted", "event", "expiry_blocked", "table", t.Name, "error", refusal.Error())
			case refusal == nil && blocked[t.ID]:
				e.Log.Warn("all rows that have expired are deleted again", "event", "expiry_unblocked", "table", t.Name)
			}
			blocked[t.ID] = refusal != nil
		}
		select {
		case <-e.Context().Done():
			return nil
		case <-time.After(time.Second):
		}
	}
}

// ExpireAllRows makes one pass over every table that has a ttl.
func ExpireAllRows(ctx context.Context, e *commit.Engine) error {
	var failures []error
	for _, t := range e.Catalog().Tables {
		refusal, err := ExpireRows(ctx, e, t.ID)
		if refusal != nil {
			err = fmt.Errorf("table %q keeps rows that have expired: %w", t.Name, refusal)
		}
		failures = append(failures, err)
	}
	return errors.Join(failures...)
}

// ExpireRows deletes the rows of a table that are past its ttl. refusal is why some are still there.
func ExpireRows(ctx context.Context, e *commit.Engine, table uint32) (refusal, err error) {
	now := e.Now().UnixMicro()
	purge := &Purge{Engine: e, Table: table}
	purge.StillDue = func(_ *commit.Tx, t *catalog.Table, _ []byte, row value.Row) (bool, error) {
		return hasExpired(t, row, now), nil
	}
	err = e.Read(func(v *commit.View) error {
		t := v.Catalog.TableOrShadow(table)
		if t == nil || t.TTL.Column == "" {
			return nil
		}
		var key []byte
		err := exec.Query(e.NewEnv(ctx), v, plan.Expired(t, now), nil, func(keyValues []value.Value) error {
			key = t.Keyspace().Append(key[:0])
			for _, v := range keyValues {
				key = value.AppendKey(key, v)
			}
			return purge.Add(ctx, t.EndKey(key))
		})
		if err != nil {
			return err
		}
		if err := purge.Flush(ctx); err != nil {
			return err
		}
		if isShadow := v.Catalog.Table(t.Name) != t; purge.Deleted > 0 && !isShadow {
			e.Log.Info("rows have expired", "event", "expired", "table", t.Name, "rows", purge.Deleted)
		}
		return nil
	})
	if sqlerr.CodeOf(err) == sqlerr.DiskFull {
		return err, nil
	}
	if err != nil {
		return nil, err
	}
	return purge.Refusal, nil
}

func hasExpired(t *catalog.Table, row value.Row, now int64) bool {
	if t.TTL.Column == "" { // a reload has taken it away
		return false
	}
	at := t.Column(t.TTL.Column)
	return value.Compare(row.Cells(nil)[at].Value(t.Columns[at].Type.Kind), t.Expiry(now)) <= 0
}
