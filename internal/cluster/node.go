// Package cluster spreads shards over several daemons.
//
// Kafka provides membership, placement and fencing. The daemons form one consumer
// group on a topic that has a partition for each shard, and the member that is
// assigned a partition owns that shard.
//
// Every change to a shard comes from Kafka in a fixed order, so a new owner may
// resume from any earlier state of it: its own disk, or a snapshot. A former owner
// may still be running, unaware that it has been replaced. These invariants make
// it harmless:
//
//  1. An owner claims a shard and serves reads only under a lease, which expires
//     before the group can evict the member. See lease.
//  2. An owner publishes only in Kafka transactions, under a transactional ID that
//     belongs to the shard. Its successor's first transaction fences it. See
//     publisher.
//  3. Each claim has a higher term than all before it, and a snapshot's name starts
//     with its term, so a late snapshot never hides a successor's. See owner.claim.
//  4. A new owner serves no reads until it has caught up with its topics, so a
//     reader never goes back to a state older than a former owner showed. See
//     openShard.catchUp.
package cluster

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/pipeline"
)

// Options configure a Node.
type Options struct {
	Config *config.Config
	// Shard returns the options for one shard, given how many share the daemon's memory.
	Shard func(shards int) pipeline.Options
	Log   hclog.Logger
}

// Node is one daemon of a cluster. Its Shard is the gateway, which holds no rows and plans the queries.
type Node struct {
	*pipeline.Shard
	opts    Options
	cluster *config.Cluster
	config  atomic.Pointer[config.Config]
	group   *group
	peers   *peers

	// configuring is held while a shard is configured, so that one which opens during
	// a reload cannot miss the new configuration.
	configuring sync.Mutex
	mu          sync.Mutex
	owned       map[int]*owner

	// life ends when the node is closed or fails. Its cause says which.
	life  context.Context
	end   context.CancelCauseFunc
	tasks sync.WaitGroup
}

var errClosed = errors.New("the node is closed")

// Start listens for the other daemons, and joins the group as soon as Kafka answers.
func Start(o Options) (_ *Node, err error) {
	n := &Node{opts: o, cluster: o.Config.Cluster, owned: map[int]*owner{}}
	n.config.Store(o.Config)
	n.life, n.end = context.WithCancelCause(context.Background())
	listener, err := net.Listen("tcp", n.cluster.Listen)
	if err != nil {
		return nil, fmt.Errorf("cluster.listen: %w", err)
	}
	defer func() {
		if err != nil {
			_ = listener.Close() // err says more
		}
	}()
	address := n.cluster.Advertise
	if address == "" {
		host, _, _ := net.SplitHostPort(n.cluster.Listen) // the configuration has checked it
		address = net.JoinHostPort(host, fmt.Sprint(listener.Addr().(*net.TCPAddr).Port))
	}
	if n.peers, err = newPeers(n.cluster); err != nil {
		return nil, err
	}
	if n.group, err = newGroup(n, address); err != nil {
		return nil, err
	}
	gateway := o.Shard(1)
	gateway.FS = vfs.NewMem()
	gateway.Dir = "gateway"
	gateway.Log = hclog.NewNullLogger()
	gateway.Remote = n.newRemoteReader
	if n.Shard, err = pipeline.Open(gateway); err != nil {
		return nil, err
	}
	if err = n.Shard.Configure(o.Config); err != nil {
		return nil, errors.Join(err, n.Shard.Close())
	}
	o.Log.Info("listening", "event", "listening", "protocol", "cluster", "address", address)
	n.tasks.Go(func() { n.peers.serve(n.life, listener, n.answer) })
	n.tasks.Go(func() { n.end(n.group.run(n.life)) })
	return n, nil
}

func (n *Node) dir(shard int) string {
	return filepath.Join(n.opts.Config.DataDir, "cluster", n.cluster.Name, fmt.Sprint("shard-", shard))
}

// Failed is closed when the daemon cannot go on, so that others should take its shards. Close then says why.
func (n *Node) Failed() <-chan struct{} { return n.life.Done() }

// Close hands the shards over, and leaves the group.
func (n *Node) Close() error {
	n.end(errClosed)
	n.tasks.Wait()
	n.peers.close()
	err := n.Shard.Close()
	if cause := context.Cause(n.life); !errors.Is(cause, errClosed) {
		return cause
	}
	return err
}

func (n *Node) owners() []*owner {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Collect(maps.Values(n.owned))
}

func (n *Node) owner(shard int) *owner {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.owned[shard]
}

// acquire starts an owner for each shard that a member has been assigned. The Kafka
// client does not report an eviction that happens during a rebalance, so shards held
// under an earlier member ID are closed and claimed again.
func (n *Node) acquire(member string, shards []int32) {
	former := slices.DeleteFunc(n.owners(), func(o *owner) bool { return o.member == member })
	n.stop(former)
	for _, o := range former {
		shards = append(slices.Clip(shards), int32(o.number))
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, shard := range shards {
		if n.owned[int(shard)] == nil && n.life.Err() == nil {
			n.owned[int(shard)] = startOwner(n, int(shard), member)
		}
	}
	if len(shards) > 0 && len(n.owned) > n.cluster.PerDaemon {
		n.opts.Log.Warn("this daemon has more shards than shards_per_daemon, and may use more than its memory", "event", "shards_crowded", "shards", len(n.owned))
	}
}

func (n *Node) release(shards []int32) {
	n.stop(slices.DeleteFunc(n.owners(), func(o *owner) bool { return !slices.Contains(shards, int32(o.number)) }))
}

// stop returns once the shards are closed. Those that are under a lease leave a snapshot first.
func (n *Node) stop(owners []*owner) {
	var closing sync.WaitGroup
	for _, o := range owners {
		closing.Go(func() {
			lost := !o.leased()
			o.stop(lost)
			n.mu.Lock()
			defer n.mu.Unlock()
			if n.owned[o.number] == o {
				delete(n.owned, o.number)
				o.log.Info("a shard has been given up", "event", "shard_released", "lost", lost)
			}
		})
	}
	closing.Wait()
}

// Configure brings this daemon's shards in line with a configuration that has the same cluster block.
func (n *Node) Configure(c *config.Config) error {
	n.configuring.Lock()
	defer n.configuring.Unlock()

	ctx, cancel := context.WithTimeout(n.life, requestTimeout)
	defer cancel()
	// Every shard must accept the configuration before any of them changes.
	err := n.forEachOpenShard(func(s *openShard) error {
		_, _, err := s.shard.Plan(c)
		return err
	})
	if err != nil {
		return err
	}
	if _, _, err := n.Plan(c); err != nil {
		return err
	}
	if err := n.group.ensureTopics(ctx, c); err != nil {
		return err
	}
	n.config.Store(c)
	gatewayErr := n.Shard.Configure(c)
	shardErr := n.forEachOpenShard(func(s *openShard) error {
		if err := s.shard.Configure(c); err != nil {
			return err
		}
		// Without a new snapshot, a successor would replay older events under the new
		// rules. Take logs its own failure.
		_ = s.snapshotter.Take(s.ctx)
		return nil
	})
	return errors.Join(gatewayErr, shardErr)
}

// forEachOpenShard calls do for this node's open shards, and stops at the first error.
func (n *Node) forEachOpenShard(do func(*openShard) error) error {
	for _, o := range n.owners() {
		if err := o.use(do); err != nil && !errors.Is(err, errNotOpen) {
			return err
		}
	}
	return nil
}

// sleep waits for d. It returns false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
