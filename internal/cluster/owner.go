package cluster

import (
	"context"
	"errors"
	"fmt"
	iofs "io/fs"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/internal/durable"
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

	mu     sync.RWMutex
	tenure *tenure // nil unless the shard is open
}

// openShard is a shard for one term: from a claim until its release or a failure.
type tenure struct {
	*owner
	// ctx ends before the shard closes.
	ctx    context.Context
	shard  *pipeline.Shard
	keeper *snapshot.Keeper
	views  views
	// caughtUp is set once the shard has applied what its topics held when it opened.
	current atomic.Bool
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
		err := o.hold()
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
func (o *owner) use(do func(*tenure) error) error {
	o.mu.RLock()
	defer o.mu.RUnlock()
	if o.tenure == nil || o.tenure.ctx.Err() != nil {
		return errNotOpen
	}
	return do(o.tenure)
}

func (o *owner) set(t *tenure) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.tenure = t
}

// hold claims the shard, opens it, and serves it until it is released or something fails.
func (o *owner) hold() error {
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
	t := &tenure{owner: o}
	if t.shard, err = pipeline.Open(opts); err != nil {
		n.end(err)
		return err
	}
	t.keeper = &snapshot.Keeper{Series: series, Shard: t.shard, Log: o.log, Term: term, Confirm: p.confirm}
	err = t.serve(claimed, from, began)
	handedOver := false
	if err == nil {
		handedOver = t.keeper.TakeLast(claimed) == nil
	}
	if err := t.shard.Close(); err != nil {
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
func (t *tenure) serve(claimed context.Context, from string, began time.Time) error {
	n := t.node
	var stop context.CancelFunc
	t.ctx, stop = context.WithCancel(claimed)
	defer stop()
	n.configuring.Lock()
	err := t.shard.Configure(n.config.Load())
	if err == nil {
		t.shard.Ingest(false)
		t.set(t)
	}
	n.configuring.Unlock()
	if err != nil {
		return err
	}
	t.failed = false
	t.log.Info("a shard has been taken over", "event", "shard_acquired", "from", from, "seconds", time.Since(began).Round(time.Millisecond).Seconds())
	var tasks sync.WaitGroup
	tasks.Go(func() {
		if t.catchUp() {
			t.log.Info("a shard is served", "event", "shard_ready", "seconds", time.Since(began).Round(time.Millisecond).Seconds())
		}
	})
	tasks.Go(func() { t.keeper.Run(t.ctx, n.opts.Config.Snapshots.Every) })
	select {
	case <-t.stopped.Done():
	case <-claimed.Done():
	case <-t.shard.Failed():
		err = errors.New("its store has failed")
	}
	stop()
	t.set(nil)
	tasks.Wait()
	t.views.closeAll()
	return errors.Join(err, context.Cause(claimed))
}

// catchUp waits until the shard is at least as new as anything that a former owner
// can have served. It returns false if the shard closes first.
func (t *tenure) catchUp() bool {
	wait := 10 * time.Millisecond
	for sleep(t.ctx, wait) {
		status, err := t.shard.Status()
		behind := err != nil
		for _, p := range status.Pipelines {
			behind = behind || !p.CaughtUp && p.State != "halted" && p.State != "paused"
		}
		if !behind {
			t.current.Store(true)
			return true
		}
		wait = min(wait+10*time.Millisecond, 200*time.Millisecond)
	}
	return false
}

// termFile, in a shard's folder, has the term in which this daemon last owned it.
const termFile = "TERM"

// claim fences former owners, starts a new term, and puts the newest available state
// in the shard's folder. from names that state: "disk", "snapshot" or "nothing".
//
// The term comes from the offset of the claim's record, which grows with every claim.
// It is also kept above the terms on disk and in the newest snapshot.
func (o *owner) claim(p *publisher, series *snapshot.Series) (term uint64, from string, err error) {
	offset, err := p.note(keyOwner)
	if err != nil {
		return 0, "", err
	}
	newest, err := series.Newest(p.ctx)
	if err != nil {
		return 0, "", err
	}
	dir := o.node.dir(o.number)
	text, err := os.ReadFile(filepath.Join(dir, termFile))
	if err != nil && !errors.Is(err, iofs.ErrNotExist) {
		return 0, "", err
	}
	diskTerm, parseErr := strconv.ParseUint(string(text), 10, 64)
	term = max(uint64(offset), diskTerm) + 1
	if newest != nil {
		term = max(term, newest.Term+1)
	}
	switch {
	case parseErr == nil && (newest == nil || diskTerm >= newest.Term):
		from = "disk"
	case newest != nil:
		from = "snapshot"
		err = o.discard()
		if err == nil {
			err = series.Restore(p.ctx, newest, dir)
		}
	default:
		// An empty start would silently lose the rows of snapshots that this daemon cannot see.
		var had bool
		had, err = p.hadSnapshot(offset)
		if had {
			err = fmt.Errorf("the shard has had snapshots, but %s has none; every daemon must reach the same ones, or to start again, give the cluster another name", series)
		}
		from = "nothing"
		if err == nil {
			err = errors.Join(o.discard(), durable.MkdirAll(vfs.Default, dir))
		}
	}
	if err != nil {
		return 0, "", err
	}
	file, err := durable.Create(vfs.Default, filepath.Join(dir, termFile), strconv.AppendUint(nil, term, 10))
	if err != nil {
		return 0, "", err
	}
	return term, from, file.Close()
}

// discard removes the shard's folder. It renames it first, so that a crash cannot
// leave a partial shard under the real name.
func (o *owner) discard() error {
	dir := o.node.dir(o.number)
	if err := os.RemoveAll(dir + ".old"); err != nil {
		return err
	}
	if err := os.Rename(dir, dir+".old"); errors.Is(err, iofs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if err := durable.SyncDir(vfs.Default, filepath.Dir(dir)); err != nil {
		return err
	}
	return os.RemoveAll(dir + ".old")
}
