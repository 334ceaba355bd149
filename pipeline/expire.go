package pipeline

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/value"
)

// expireRows takes each table with a ttl in turn, for as long as the shard lives.
func (s *Shard) expireRows() error {
	due, blocked := map[uint32]time.Time{}, map[uint32]bool{}
	for {
		for _, t := range s.catalog.Load().Tables {
			start := time.Now()
			if t.TTL.Column == "" && !blocked[t.ID] || start.Before(due[t.ID]) {
				continue
			}
			refusal, err := s.expire(s.life, t.ID)
			if err != nil {
				return err
			}
			// A table that takes long to search gets a twentieth of the time at most.
			due[t.ID] = start.Add(max(min(t.TTL.After/10, time.Minute), 20*time.Since(start)))
			switch {
			case refusal != nil && !blocked[t.ID]:
				s.opts.Log.Warn("rows that have expired cannot be deleted", "event", "expiry_blocked", "table", t.Name, "error", refusal.Error())
			case refusal == nil && blocked[t.ID]:
				s.opts.Log.Warn("all rows that have expired are deleted again", "event", "expiry_unblocked", "table", t.Name)
			}
			blocked[t.ID] = refusal != nil
		}
		select {
		case <-s.life.Done():
			return nil
		case <-time.After(time.Second):
		}
	}
}

// expireOnce makes one pass over every table that has a ttl.
func (s *Shard) expireOnce(ctx context.Context) (err error) {
	for _, t := range s.catalog.Load().Tables {
		refusal, failure := s.expire(ctx, t.ID)
		if refusal != nil {
			failure = fmt.Errorf("table %q keeps rows that have expired: %w", t.Name, refusal)
		}
		err = errors.Join(err, failure)
	}
	return err
}

// expireShadow keeps a rebuild from bringing back rows that have expired, whose triggers would then fire again.
func (s *Shard) expireShadow(ctx context.Context, r *catalog.Rebuild) error {
	refusal, err := s.expire(ctx, r.Table.ID)
	return errors.Join(refusal, err)
}

// expire deletes the rows of a table that have had their time. refusal is why some are still there.
func (s *Shard) expire(ctx context.Context, table uint32) (refusal, err error) {
	now := s.opts.Now().UnixMicro()
	p := &purge{shard: s, table: table, doomed: func(_ *batch, t *catalog.Table, _ []byte, row value.Row) (bool, error) {
		if t.TTL.Column == "" {
			return false, nil
		}
		at := t.Column(t.TTL.Column)
		return value.Compare(row.Cells(nil)[at].Value(t.Columns[at].Type.Kind), t.Expiry(now)) <= 0, nil
	}}
	err = s.read(func(v *view) error {
		t := v.catalog.TablesByID()[table]
		if t == nil || t.TTL.Column == "" {
			return nil
		}
		var key []byte
		err := exec.Query(s.readEnv(ctx), v, plan.Expired(t, now), nil, func(row []value.Value) error {
			key = t.Keyspace().Append(key[:0])
			for _, v := range row {
				key = value.AppendKey(key, v)
			}
			return p.add(ctx, t.EndKey(key))
		})
		if err == nil {
			err = p.flush(ctx)
		}
		if err == nil && p.deleted > 0 && v.catalog.Table(t.Name) == t { // not for a shadow
			s.opts.Log.Info("rows have expired", "event", "expired", "table", t.Name, "rows", p.deleted)
		}
		return err
	})
	if err != nil {
		return nil, err // a chunk may still be under way
	}
	return p.refusal, nil
}
