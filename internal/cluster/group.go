package cluster

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/broker"
)

// requestTimeout bounds one request to Kafka, and connecting to another daemon.
const requestTimeout = 10 * time.Second

// group is a node's membership of the consumer group.
type group struct {
	node *Node
	// address is the node's own. It is the member's client ID, which is how the others learn it.
	address string
	client  *kgo.Client // for all but the membership
	admin   *kadm.Client

	lease    atomic.Pointer[lease]
	assigned chan struct{}

	mu      sync.Mutex
	owners  map[int]string
	askedAt time.Time
}

// lease is the time until which the group cannot have evicted a member. It is
// immutable, and the zero lease has expired.
type lease struct {
	member string
	until  time.Time
	// stable is the last time at which no rebalance had begun.
	stable time.Time
}

// extend returns the lease after a successful heartbeat. It counts from when the
// heartbeat was sent, which is no later than when the coordinator saw it.
//
// The group evicts a member one session timeout after its last heartbeat, or one
// rebalance timeout after the start of a rebalance that it has not joined. A tenth
// of each is held back for clock drift.
func (l *lease) extend(member string, sent time.Time, rebalancing bool, session time.Duration) *lease {
	next := &lease{member: member, until: sent.Add(session - session/10), stable: sent}
	if !rebalancing {
		return next
	}
	if l.member != member {
		return l
	}
	next.stable = l.stable
	if limit := l.stable.Add(rebalanceTimeout(session) / 10 * 9); limit.Before(next.until) {
		next.until = limit
	}
	return next
}

func rebalanceTimeout(session time.Duration) time.Duration { return max(session, time.Minute) }

func newGroup(n *Node, address string) (*group, error) {
	client, err := broker.Kafka(n.cluster.Source, n.opts.Log, kgo.MetadataMinAge(100*time.Millisecond))
	if err != nil {
		return nil, err
	}
	g := &group{node: n, address: address, client: client, admin: kadm.NewClient(client), assigned: make(chan struct{}, 1)}
	g.lease.Store(new(lease))
	return g, nil
}

// leased reports whether the shards assigned to member are certain to still be its own.
func (g *group) leased(member string) bool {
	l := g.lease.Load()
	return l.member == member && time.Now().Before(l.until)
}

// run keeps the node in the group until ctx ends. It retries what may be transient,
// so an error from it is fatal to the node.
func (g *group) run(ctx context.Context) error {
	defer g.client.Close()
	n := g.node
	topic := g.node.cluster.Topic()
	timeout := g.node.cluster.SessionTimeout
	outage := &trouble{node: n, since: time.Now()}
	heartbeat := min(timeout/10, 500*time.Millisecond)
	for {
		attempt, cancel := context.WithTimeout(ctx, requestTimeout)
		err := g.makeTopics(attempt, n.config.Load())
		cancel()
		if err == nil {
			break
		}
		if errors.As(err, new(wrongShards)) {
			return err
		}
		outage.report(ctx, err)
		if !sleep(ctx, time.Second) {
			return nil
		}
	}
	// The membership outlives ctx, so that the shards are handed over before the member leaves.
	membership, disconnect := context.WithCancel(context.Background())
	defer disconnect()
	member, err := broker.Kafka(n.cluster.Source, n.opts.Log,
		kgo.WithContext(membership),
		kgo.ClientID(g.address),
		kgo.ConsumerGroup(topic),
		kgo.ConsumeTopics(topic),
		kgo.DisableAutoCommit(),
		kgo.MetadataMinAge(100*time.Millisecond),
		kgo.Balancers(kgo.CooperativeStickyBalancer()),
		kgo.SessionTimeout(timeout),
		kgo.HeartbeatInterval(heartbeat),
		kgo.RebalanceTimeout(rebalanceTimeout(timeout)),
		kgo.WithHooks(outage),
		kgo.OnPartitionsAssigned(func(_ context.Context, member *kgo.Client, p map[string][]int32) {
			id, _ := member.GroupMetadata()
			n.acquire(id, p[topic])
			select {
			case g.assigned <- struct{}{}:
			default:
			}
		}),
		kgo.OnPartitionsRevoked(func(_ context.Context, _ *kgo.Client, p map[string][]int32) { n.release(p[topic]) }),
		kgo.OnPartitionsLost(func(_ context.Context, _ *kgo.Client, p map[string][]int32) {
			g.lease.Store(new(lease))
			n.release(p[topic])
		}))
	if err != nil {
		return err
	}
	member.PauseFetchTopics(topic)
	for ctx.Err() == nil {
		err := g.renew(ctx, member)
		outage.report(ctx, err)
		select {
		case <-ctx.Done():
		case <-g.assigned:
		case <-time.After(heartbeat):
		}
	}
	n.stop(n.owners())
	leaving, cancel := context.WithTimeout(context.Background(), requestTimeout)
	defer cancel()
	_ = member.LeaveGroupContext(leaving) // or the group drops it after the session's timeout
	disconnect()
	member.Close()
	return nil
}

// renew extends the lease. It sends its own heartbeat, because the Kafka client does
// not say when its last one succeeded.
func (g *group) renew(ctx context.Context, member *kgo.Client) error {
	c := g.node.cluster
	req := kmsg.NewPtrHeartbeatRequest()
	sent := time.Now()
	req.Group = c.Topic()
	req.MemberID, req.Generation = member.GroupMetadata()
	if req.MemberID == "" {
		return errors.New("it has not joined the group")
	}
	ctx, cancel := context.WithTimeout(ctx, c.SessionTimeout/2)
	defer cancel()
	resp, err := req.RequestWith(ctx, g.client)
	if err == nil {
		err = kerr.ErrorForCode(resp.ErrorCode)
	}
	if rebalancing := errors.Is(err, kerr.RebalanceInProgress); err == nil || rebalancing {
		extended := g.lease.Load().extend(req.MemberID, sent, rebalancing, c.SessionTimeout)
		g.lease.Store(extended)
		if g.leased(req.MemberID) {
			return nil
		}
	}
	return err
}

// outageLog logs once when the node has been out of its group for a session timeout,
// and once when it is back.
type trouble struct {
	node   *Node
	since  time.Time // of the last success
	logged bool
	// clientErr is the Kafka client's last group error, which says more than a heartbeat's.
	refusal atomic.Pointer[error]
}

// OnGroupManageError implements kgo.HookGroupManageError.
func (t *trouble) OnGroupManageError(err error) { t.refusal.Store(&err) }

func (t *trouble) report(ctx context.Context, err error) {
	log := t.node.opts.Log
	switch {
	case ctx.Err() != nil:
	case err == nil:
		t.refusal.Store(nil)
		if t.logged {
			log.Warn("the daemon is in its group again", "event", "group_up")
		}
		t.since = time.Now()
		t.logged = false
	case !t.logged && time.Since(t.since) > t.node.cluster.SessionTimeout:
		if refusal := t.refusal.Load(); refusal != nil {
			err = *refusal
		}
		t.logged = true
		log.Error("the daemon is not in its group, and serves no shard", "event", "group_down", "error", err.Error())
	}
}

// shardCountError says that a topic's partition count is not the configured number of shards.
type wrongShards struct{ error }

// maxParcelBytes has room for the largest message that is decoded.
const maxParcelBytes = 20 << 20

// makeTopics creates the cluster's topics that are missing, and checks the others.
func (g *group) makeTopics(ctx context.Context, c *config.Config) error {
	topics := map[string]map[string]*string{c.Cluster.Topic(): {"cleanup.policy": new("compact")}}
	for _, p := range c.Pipelines {
		if p.Exchange != "" {
			topics[p.Exchange] = map[string]*string{"cleanup.policy": new("delete"), "max.message.bytes": new(fmt.Sprint(maxParcelBytes))}
		}
	}
	for topic, settings := range topics {
		found, err := g.admin.ListTopicsWithInternal(ctx, topic)
		if err == nil {
			err = found[topic].Err
		}
		if err == nil && len(found[topic].Partitions) != c.Cluster.Shards {
			return wrongShards{fmt.Errorf("topic %q has %d partitions, so that is the cluster's number of shards, and it cannot become %d", topic, len(found[topic].Partitions), c.Cluster.Shards)}
		}
		if errors.Is(found[topic].Err, kerr.UnknownTopicOrPartition) {
			const defaultReplication = -1
			_, err = g.admin.CreateTopic(ctx, int32(c.Cluster.Shards), defaultReplication, settings, topic)
			if errors.Is(err, kerr.TopicAlreadyExists) && sleep(ctx, 200*time.Millisecond) {
				// Another daemon created it first, perhaps with another partition count.
				return g.makeTopics(ctx, c)
			}
		}
		if err != nil {
			return fmt.Errorf("topic %q: %w", topic, err)
		}
	}
	return nil
}

// ownerOf returns the address of a shard's owner, or "". Assignments are cached;
// stale says that the cached one has proved wrong.
func (g *group) ownerOf(ctx context.Context, shard int, stale bool) string {
	g.mu.Lock()
	defer g.mu.Unlock()
	if (stale || g.owners[shard] == "") && time.Since(g.askedAt) > 100*time.Millisecond {
		ctx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		name := g.node.cluster.Topic()
		if groups, err := g.admin.DescribeGroups(ctx, name); err == nil && groups[name].State == "Stable" {
			g.owners = ownersIn(groups[name])
		}
		g.askedAt = time.Now()
	}
	return g.owners[shard]
}

func ownersIn(group kadm.DescribedGroup) map[int]string {
	owners := map[int]string{}
	for _, m := range group.Members {
		assigned, ok := m.Assigned.AsConsumer()
		if !ok {
			continue
		}
		for _, topic := range assigned.Topics {
			for _, shard := range topic.Partitions {
				owners[int(shard)] = m.ClientID
			}
		}
	}
	return owners
}
