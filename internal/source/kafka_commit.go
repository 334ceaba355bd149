package source

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/ingestd/ingestd/internal/change"
)

// lastCommitTimeout is how long Close waits for the last commit.
const lastCommitTimeout = time.Second

// kafkaCommitter copies stored positions to a consumer group that nobody joins.
// Nothing reads them back, so a failure is only logged.
type kafkaCommitter struct {
	opts  Options
	group string

	mu     sync.Mutex
	stored map[change.Partition]change.Position

	sent    map[change.Partition]change.Position
	failing bool
}

func newKafkaCommitter(opts Options) *kafkaCommitter {
	return &kafkaCommitter{opts: opts, group: "ingestd-" + opts.Pipeline, stored: map[change.Partition]change.Position{}}
}

func (c *kafkaCommitter) add(positions []change.Position) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, pos := range positions {
		if c.opts.reads(pos.Topic) && pos.Identity != "" {
			c.stored[pos.Partition] = pos
		}
	}
}

// run commits at every interval, and once more when ctx ends.
func (c *kafkaCommitter) run(ctx context.Context, client *kgo.Client, interval time.Duration) {
	admin := kadm.NewClient(client)
	for sleep(ctx, interval) == nil {
		err := c.commit(ctx, admin, requestTimeout)
		if ctx.Err() == nil {
			c.report(err)
		}
	}
	c.report(c.commit(context.WithoutCancel(ctx), admin, lastCommitTimeout))
}

func (c *kafkaCommitter) commit(ctx context.Context, admin *kadm.Client, timeout time.Duration) error {
	c.mu.Lock()
	stored := maps.Clone(c.stored)
	c.mu.Unlock()
	if maps.Equal(stored, c.sent) {
		return nil
	}
	var offsets kadm.Offsets
	for _, pos := range stored {
		offsets.AddOffset(pos.Topic, pos.ID, pos.Offset, tokenEpoch(pos.ResumeToken))
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if err := admin.CommitAllOffsets(ctx, c.group, offsets); err != nil {
		return err
	}
	c.sent = stored
	return nil
}

func (c *kafkaCommitter) report(err error) {
	switch {
	case err != nil && !c.failing:
		c.opts.Log.Warn("cannot report offsets to the consumer group; only lag dashboards are affected",
			"event", "group_commit_failed", "group", c.group, "error", err)
	case err == nil && c.failing:
		c.opts.Log.Info("offsets reach the consumer group again", "event", "group_commit_recovered", "group", c.group)
	}
	c.failing = err != nil
}
