package cluster

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ingestd/ingestd/internal/server/control"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/pipeline/deadletter"
	"github.com/ingestd/ingestd/pipeline/repair"
)

// Handle answers a command for the whole cluster.
func (n *Node) Handle(ctx context.Context, r *control.Request, send control.Receiver) (err error) {
	var reply control.Reply
	switch {
	case r.SQL != nil || r.Explain != nil:
		return control.Handle(ctx, n.Shard, r, send)
	case r.Plan:
		return n.plan(ctx, r, send)
	case r.Status:
		reply.Status, err = n.Status()
	case r.Freeze:
		return errors.New("a cluster's backup is its snapshots")
	case r.Log:
		return errors.New("each shard of a cluster has a log of its own, which begins anew when it moves")
	case r.Rebuild != nil || r.Resync != nil:
		return errors.New("a cluster cannot rebuild or resync a table in place, as its shards could not swap at one moment; fill a new table with a new pipeline")
	default:
		err = n.everywhere(ctx, r, &reply)
	}
	if err != nil {
		return err
	}
	return send(&reply)
}

// plan goes by a shard's stored rows if the daemon has any.
func (n *Node) plan(ctx context.Context, r *control.Request, send control.Receiver) error {
	for _, o := range n.owners() {
		if err := o.use(func(t *tenure) error { return control.Handle(ctx, t.shard, r, send) }); !errors.Is(err, errNotOpen) {
			return err
		}
	}
	return control.Handle(ctx, n.Shard, r, send)
}

// control answers for one shard. A replay would not repeat a repair, so a snapshot follows it.
func (t *tenure) control(ctx context.Context, request []byte) ([]byte, error) {
	var r control.Request
	if err := json.Unmarshal(request, &r); err != nil {
		return nil, err
	}
	var whole control.Reply
	if err := control.Handle(ctx, t.shard, &r, func(part *control.Reply) error { merge(&whole, part); return nil }); err != nil {
		return nil, err
	}
	if looks := r.Status || r.Verify || r.Compact || r.Letters != nil && r.Letters.Action == control.List || r.Reset != nil && r.Reset.DryRun; !looks {
		if err := t.keeper.Take(ctx); err != nil {
			return nil, fmt.Errorf("it is done on shard %d, but would be undone if the shard moved: %w", t.number, err)
		}
	}
	return json.Marshal(&whole)
}

// everywhere has each shard that a request concerns answer it.
func (n *Node) everywhere(ctx context.Context, r *control.Request, whole *control.Reply) error {
	request, err := json.Marshal(r)
	if err != nil {
		return err
	}
	parts := make([]control.Reply, n.cluster.Shards)
	errs := n.everyShard(func(shard int) error {
		if r.Reset != nil && r.Reset.Partition >= 0 && int(r.Reset.Partition)%n.cluster.Shards != shard {
			return nil
		}
		resp, err := n.ask(ctx, &Request{Shard: shard, Control: request})
		if err != nil {
			return err
		}
		return json.Unmarshal(resp.Control, &parts[shard])
	})
	for i := range parts {
		merge(whole, &parts[i])
	}
	// A partition or an event is unknown to the shards that do not have it.
	if known := slices.DeleteFunc(slices.Clone(errs), func(err error) bool { return sqlerr.CodeOf(err) == sqlerr.UndefinedObject }); len(known) > 0 {
		errs = known
	}
	return cmp.Or(errs...)
}

func merge(whole, part *control.Reply) {
	whole.Status = cmp.Or(part.Status, whole.Status)
	for _, f := range part.Findings {
		i := slices.IndexFunc(whole.Findings, func(other repair.Finding) bool { return other.Table == f.Table && other.Index == f.Index })
		if i < 0 {
			whole.Findings = append(whole.Findings, f)
			continue
		}
		sum := &whole.Findings[i]
		sum.Entries, sum.Missing, sum.Extra, sum.Wrong = sum.Entries+f.Entries, sum.Missing+f.Missing, sum.Extra+f.Extra, sum.Wrong+f.Wrong
		sum.Backfilling, sum.Unchecked, sum.Example = sum.Backfilling || f.Backfilling, sum.Unchecked || f.Unchecked, cmp.Or(sum.Example, f.Example)
	}
	whole.Moves, whole.Letters, whole.Dropped = append(whole.Moves, part.Moves...), append(whole.Letters, part.Letters...), whole.Dropped+part.Dropped
	slices.SortFunc(whole.Letters, func(a, b deadletter.Letter) int { return cmp.Compare(a.ID, b.ID) })
	whole.Paused = slices.Compact(slices.Sorted(slices.Values(append(whole.Paused, part.Paused...))))
	if r := part.Retried; r != nil {
		sum := cmp.Or(whole.Retried, new(repair.Retried))
		whole.Retried = &repair.Retried{Applied: sum.Applied + r.Applied, Skipped: sum.Skipped + r.Skipped, Failed: sum.Failed + r.Failed}
	}
}

// AwaitOffset waits for the shard that reads the message, and then for every shard to have what that one sent.
func (n *Node) AwaitOffset(ctx context.Context, topic string, partition int32, offset int64) error {
	await := func(topic string, partition int32, offset int64) error {
		for {
			_, err := n.ask(ctx, &Request{Shard: int(max(partition, 0)) % n.cluster.Shards, Await: &Await{topic, partition, offset, time.Second}})
			if err == nil || sqlerr.CodeOf(err) == sqlerr.UndefinedObject {
				return err
			}
			if !sleep(ctx, 20*time.Millisecond) {
				return ctx.Err()
			}
		}
	}
	if err := await(topic, partition, offset); err != nil {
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
		if err := cmp.Or(n.everyShard(func(shard int) error {
			return await(p.Exchange, int32(shard), ends[p.Exchange][int32(shard)].Offset-1)
		})...); err != nil {
			return err
		}
	}
	return nil
}
