package cluster

import (
	"cmp"
	"encoding/json"
	"slices"

	"github.com/ingestd/ingestd/internal/server/control"
	"github.com/ingestd/ingestd/pipeline"
)

// states lists pipeline states, worst first. The cluster reports the worst of any shard.
var states = []string{"halted", "blocked", "paused", "stopped", "starting", "waiting", "catching_up", "running"}

// Status sums up the shards that answer, and says which do not.
func (n *Node) Status() (*pipeline.Status, error) {
	whole, err := n.Shard.Status()
	if err != nil {
		return whole, err
	}
	request, err := json.Marshal(&control.Request{Status: true})
	if err != nil {
		return whole, err
	}
	parts := make([]control.Reply, n.cluster.Shards)
	whole.LSN = 0
	whole.Shards = make([]pipeline.ShardStatus, len(parts))
	errs := n.forEachShard(func(shard int) error {
		resp, err := n.askWithTimeout(&Request{Shard: shard, Control: request})
		if err != nil {
			return err
		}
		whole.Shards[shard] = pipeline.ShardStatus{Shard: shard, Owner: resp.Owner, Away: resp.Stale}
		return json.Unmarshal(resp.Control, &parts[shard])
	})
	for i, p := range whole.Pipelines {
		whole.Pipelines[i] = pipeline.Report{Name: p.Name, State: "running", CaughtUp: true, LagKnown: true, IdleSeconds: -1, Partitions: p.Partitions}
	}
	for shard, part := range parts {
		if errs[shard] != nil {
			whole.Shards[shard] = pipeline.ShardStatus{Shard: shard, Away: whyAway(shard, errs[shard])}
			part.Status = new(pipeline.Status)
		}
		addStatus(whole, part.Status)
	}
	for i := range whole.Pipelines {
		p := &whole.Pipelines[i]
		p.IdleSeconds = max(p.IdleSeconds, 0)
		slices.SortFunc(p.Partitions, func(a, b pipeline.PartitionStatus) int {
			return cmp.Or(cmp.Compare(a.Topic, b.Topic), cmp.Compare(a.Partition, b.Partition))
		})
	}
	return whole, nil
}

func addStatus(whole, part *pipeline.Status) {
	whole.LSN += part.LSN
	whole.Backfills = append(whole.Backfills, part.Backfills...)
	whole.Blocked = slices.Compact(slices.Sorted(slices.Values(append(whole.Blocked, part.Blocked...))))
	for i := range whole.Pipelines {
		sum := &whole.Pipelines[i]
		report := pipeline.Report{State: "starting", IdleSeconds: -1}
		if at := slices.IndexFunc(part.Pipelines, func(p pipeline.Report) bool { return p.Name == sum.Name }); at >= 0 {
			report = part.Pipelines[at]
		}
		addPipelineStatus(sum, &report)
	}
	for _, t := range part.Tables {
		if i := slices.IndexFunc(whole.Tables, func(other pipeline.TableStatus) bool { return other.Name == t.Name }); i >= 0 {
			whole.Tables[i].Size = whole.Tables[i].Plus(t.Size)
			whole.Tables[i].Bytes += t.Bytes
		}
	}
}

func addPipelineStatus(sum, p *pipeline.Report) {
	if slices.Index(states, p.State) < slices.Index(states, sum.State) {
		sum.State = p.State
	}
	if sum.IdleSeconds < 0 || p.IdleSeconds >= 0 && p.IdleSeconds < sum.IdleSeconds {
		sum.IdleSeconds = p.IdleSeconds
	}
	sum.CaughtUp = sum.CaughtUp && p.CaughtUp
	sum.LagKnown = sum.LagKnown && p.LagKnown
	sum.Halt = cmp.Or(sum.Halt, p.Halt)
	sum.Halts = append(sum.Halts, p.Halts...)
	sum.Lag += p.Lag
	sum.LagSeconds = max(sum.LagSeconds, p.LagSeconds)
	sum.Partitions = append(sum.Partitions, p.Partitions...)
	sum.Events += p.Events
	sum.Inserts += p.Inserts
	sum.Upserts += p.Upserts
	sum.Deletes += p.Deletes
	sum.Skipped += p.Skipped
	sum.DeadLetters += p.DeadLetters
	sum.Clauses = append(sum.Clauses, make([]int64, max(len(p.Clauses)-len(sum.Clauses), 0))...)
	for clause, rows := range p.Clauses {
		sum.Clauses[clause] += rows
	}
}
