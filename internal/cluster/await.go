package cluster

import (
	"cmp"
	"context"
	"time"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

// AwaitOffset waits for the shard that reads the message, and then for every shard to have what that one sent.
func (n *Node) AwaitOffset(ctx context.Context, topic string, partition int32, offset int64) error {
	if err := n.awaitOnShard(ctx, topic, partition, offset); err != nil {
		return err
	}
	for _, p := range n.config.Load().Pipelines {
		if p.Exchange == "" {
			continue
		}
		ends, err := n.group.admin.ListEndOffsets(ctx, p.Exchange)
		if err = cmp.Or(err, ends.Error()); err != nil {
			return err
		}
		errs := n.forEachShard(func(shard int) error {
			return n.awaitOnShard(ctx, p.Exchange, int32(shard), ends[p.Exchange][int32(shard)].Offset-1)
		})
		if err := cmp.Or(errs...); err != nil {
			return err
		}
	}
	return nil
}

// awaitOnShard waits until the shard that reads a partition has applied an offset.
// It asks for a second at a time, as the shard may move meanwhile.
func (n *Node) awaitOnShard(ctx context.Context, topic string, partition int32, offset int64) error {
	shard := int(max(partition, 0)) % n.cluster.Shards
	for {
		_, err := n.ask(ctx, &Request{Shard: shard, Await: &Await{topic, partition, offset, time.Second}})
		if err == nil || sqlerr.CodeOf(err) == sqlerr.UndefinedObject {
			return err
		}
		if !sleep(ctx, 20*time.Millisecond) {
			return ctx.Err()
		}
	}
}
