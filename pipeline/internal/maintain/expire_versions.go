package maintain

import (
	"context"
	"time"

	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/operators/dedup"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
)

const (
	expireVersionsEvery = time.Hour
	versionsPerJob      = 10_000
)

// KeepExpiringVersions drops the records of a pipeline's keyspace that deduplication no longer needs, at once and then
// now and then. It ends with ctx or the engine, whose errors others report.
func KeepExpiringVersions(ctx context.Context, e *commit.Engine, keyspace kv.Keyspace, retention time.Duration) {
	for ExpireVersions(ctx, e, keyspace, retention) == nil {
		select {
		case <-ctx.Done():
			return
		case <-time.After(expireVersionsEvery):
		}
	}
}

// ExpireVersions makes one pass. It searches outside the applier, which only has to check that a record is still the one that was found.
func ExpireVersions(ctx context.Context, e *commit.Engine, keyspace kv.Keyspace, retention time.Duration) error {
	var found []dedup.Expired
	flush := func() error {
		chunk := found
		found = nil
		if chunk == nil {
			return nil
		}
		return e.Do(func(tx *commit.Tx) error {
			for _, record := range chunk {
				if err := tx.Dedup().Expire(record); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return e.Read(func(v *commit.View) error {
		err := dedup.FindExpired(ctx, v, keyspace, e.Now().Add(-retention), func(record dedup.Expired) error {
			found = append(found, record)
			if len(found) < versionsPerJob {
				return nil
			}
			return flush()
		})
		if err != nil {
			return err
		}
		return flush()
	})
}
