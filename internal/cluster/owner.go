package cluster

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/internal/snapshot"
	"github.com/ingestd/ingestd/pipeline"
)

// owner keeps a shard open for as long as the group gives it to this node.
type owner struct {
	node   *Node
	number int
	member string // the group member ID to which the shard was assigned
	log    hclog.Logger

	// release ends stopped, which asks for an orderly hand-over with a last snapshot.
	// abandon ends life, and stopped with it, which gives the shard up at once.
	stopped, life    context.Context
	release, abandon context.CancelFunc
	done             chan struct{}
	failed           bool // a failure has been logged, and the shard has not opened since

	mu   sync.RWMutex
	open *openShard // nil unless the shard is open
}

// openShard is a shard for one term: from a claim until its release or a failure.
type openShard struct {
	*owner
	// ctx ends before the shard closes.
	ctx         context.Context
	shard       *pipeline.Shard
	snapshotter *snapshot.Snapshotter
	views       views
	// caughtUp is set once the shard has applied what its topics held when it opened.
	caughtUp atomic.Bool
}

func startOwner(n *Node, number int, member string) *owner {
	o := &owner{node: n, number: number, member: member, log: n.opts.Log.With("shard", number), done: make(chan struct{})}
	o.life, o.abandon = context.WithCancel(context.Background())
	o.stopped, o.release = context.WithCancel(o.life)
	go o.run()
	return o
}

// run serves the shard until it is released, and claims it again after each failure.
func (o *owner) run() {
	defer close(o.done)
	backoff := 100 * time.Millisecond
	for o.stopped.Err() == nil {
		err := o.runTerm()
		if o.stopped.Err() == nil && !o.failed {
			o.failed = true
			o.log.Error("a shard cannot be served, and is tried again", "event", "shard_failed", "error", err.Error())
		}
		sleep(o.stopped, backoff)
		backoff = min(2*backoff, 5*time.Second)
	}
}

// handOverTimeout bounds an orderly hand-over. It is below rebalanceTimeout, after
// which the group would evict this daemon.
const handOverTimeout = 40 * time.Second

// stop returns once the shard is closed. A lost shard may already have another
// owner, so it is abandoned without a snapshot.
func (o *owner) stop(lost bool) {
	o.release()
	if lost {
		o.abandon()
	}
	timeout := time.AfterFunc(handOverTimeout, o.abandon)
	defer timeout.Stop()
	<-o.done
	o.abandon()
}

func (o *owner) leased() bool { return o.node.group.leased(o.member) }

var errNotOpen = errors.New("its owner is opening or closing it")

// use calls do with the open shard, which stays open meanwhile.
func (o *owner) use(do func(*openShard) error) error {
	o.mu.RLock()
	defer o.mu.RUnlock()
	if o.open == nil || o.open.ctx.Err() != nil {
		return errNotOpen
	}
	return do(o.open)
}

func (o *owner) set(s *openShard) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.open = s
}

// runTerm claims the shard, opens it, and serves it until it is released or something fails.
func (o *owner) runTerm() error {
	n := o.node
	began := time.Now()
	// Without a lease, a claim might fence the shard's real owner.
	for !o.leased() {
		if !sleep(o.stopped, 10*time.Millisecond) {
			return nil
		}
	}
	claimed, fail := context.WithCancelCause(o.life)
	defer fail(nil)
	// A release interrupts the claim. Once the claim is made, a release must leave
	// the publisher working, for the last snapshot.
	stopInterrupting := context.AfterFunc(o.stopped, func() { fail(nil) })
	defer stopInterrupting()
	p, err := newPublisher(claimed, fail, n, o.number)
	if err != nil {
		return err
	}
	// Closing the client is what interrupts a request in flight.
	closeClient := sync.OnceFunc(p.client.Close)
	defer closeClient()
	stopClosing := context.AfterFunc(claimed, closeClient)
	defer stopClosing()
	series, err := snapshot.Open(n.opts.Config.Snapshots, fmt.Sprintf("%s/shard-%d", n.cluster.Name, o.number))
	if err != nil {
		return err
	}
	term, from, err := o.claim(p, series)
	if err != nil {
		return err
	}
	stopInterrupting()

	opts := n.opts.Shard(n.cluster.PerDaemon)
	opts.Dir = n.dir(o.number)
	opts.Log = o.log
	opts.Shard = o.number
	opts.Send = p.send
	s := &openShard{owner: o}
	if s.shard, err = pipeline.Open(opts); err != nil {
		n.end(err)
		return err
	}
	s.snapshotter = &snapshot.Snapshotter{Series: series, Shard: s.shard, Log: o.log, Term: term, Confirm: p.confirm}
	err = s.serve(claimed, from, began)
	handedOver := false
	if err == nil {
		handedOver = s.snapshotter.TakeLast(claimed) == nil
	}
	if err := s.shard.Close(); err != nil {
		n.end(err)
		return err
	}
	// A daemon that is stopping keeps the files, as it may get the shard back when it restarts.
	if handedOver && n.life.Err() == nil {
		return o.discard()
	}
	return err
}

// serve ingests and answers requests until the shard is released, fenced or fails.
// It returns nil only for an orderly release.
func (s *openShard) serve(claimed context.Context, from string, began time.Time) error {
	n := s.node
	var stop context.CancelFunc
	s.ctx, stop = context.WithCancel(claimed)
	defer stop()
	n.configuring.Lock()
	err := s.shard.Configure(n.config.Load())
	if err == nil {
		s.shard.Ingest(false)
		s.set(s)
	}
	n.configuring.Unlock()
	if err != nil {
		return err
	}
	s.failed = false
	s.log.Info("a shard has been taken over", "event", "shard_acquired", "from", from, "seconds", time.Since(began).Round(time.Millisecond).Seconds())
	var tasks sync.WaitGroup
	tasks.Go(func() {
		if s.catchUp() {
			s.log.Info("a shard is served", "event", "shard_ready", "seconds", time.Since(began).Round(time.Millisecond).Seconds())
		}
	})
	tasks.Go(func() { s.snapshotter.Run(s.ctx, n.opts.Config.Snapshots.Every) })
	select {
	case <-s.stopped.Done():
	case <-claimed.Done():
	case <-s.shard.Failed():
		err = errors.New("its store has failed")
	}
	stop()
	s.set(nil)
	tasks.Wait()
	s.views.closeAll()
	return errors.Join(err, context.Cause(claimed))
}

// catchUp waits until the shard is at least as new as anything that a former owner
// can have served. It returns false if the shard closes first.
func (s *openShard) catchUp() bool {
	wait := 10 * time.Millisecond
	for sleep(s.ctx, wait) {
		status, err := s.shard.Status()
		behind := err != nil
		for _, p := range status.Pipelines {
			behind = behind || !p.CaughtUp && p.State != "halted" && p.State != "paused"
		}
		if !behind {
			s.caughtUp.Store(true)
			return true
		}
		wait = min(wait+10*time.Millisecond, 200*time.Millisecond)
	}
	return false
}
