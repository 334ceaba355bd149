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
	member string // the name under which the node was in the group when it was given the shard
	log    hclog.Logger

	// stopped ends the owning. If the shard is lost, life ends with it.
	stopped, life    context.Context
	release, abandon context.CancelFunc
	done             chan struct{}
	failed           bool // the log has told of a failure, and not yet of its end

	mu     sync.RWMutex
	tenure *tenure // nil unless the shard is open
}

// tenure is an open shard, from one claim up to the release or the next failure.
type tenure struct {
	*owner
	// ctx ends before the shard closes.
	ctx    context.Context
	shard  *pipeline.Shard
	keeper *snapshot.Keeper
	views  views
	// current says that it has caught up with what its topics held when it was opened.
	current atomic.Bool
}

func startOwner(n *Node, number int, member string) *owner {
	o := &owner{node: n, number: number, member: member, log: n.opts.Log.With("shard", number), done: make(chan struct{})}
	o.life, o.abandon = context.WithCancel(context.Background())
	o.stopped, o.release = context.WithCancel(o.life)
	go func() {
		defer close(o.done)
		for wait := 100 * time.Millisecond; o.stopped.Err() == nil; wait = min(2*wait, 5*time.Second) {
			if err := o.hold(); o.stopped.Err() == nil && !o.failed {
				o.failed = true
				o.log.Error("a shard cannot be served, and is tried again", "event", "shard_failed", "error", err.Error())
			}
			sleep(o.stopped, wait)
		}
	}()
	return o
}

// handOverTimeout is shorter than the group waits for a daemon to give a shard up.
const handOverTimeout = 40 * time.Second

func (o *owner) stop(lost bool) {
	if o.release(); lost {
		o.abandon()
	}
	defer time.AfterFunc(handOverTimeout, o.abandon).Stop()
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
	n, began := o.node, time.Now()
	for !o.leased() { // or it might fence the shard's real owner
		if !sleep(o.stopped, 10*time.Millisecond) {
			return nil
		}
	}
	claimed, fail := context.WithCancelCause(o.life)
	defer fail(nil)
	giveUpEarly := context.AfterFunc(o.stopped, func() { fail(nil) })
	defer giveUpEarly()
	p, err := newPublisher(claimed, fail, n, o.number)
	if err != nil {
		return err
	}
	hangUp := sync.OnceFunc(p.client.Close)
	defer hangUp()
	defer context.AfterFunc(claimed, hangUp)() // which ends a request that is under way
	series, err := snapshot.Open(n.opts.Config.Snapshots, fmt.Sprintf("%s/shard-%d", n.cluster.Name, o.number))
	if err != nil {
		return err
	}
	term, from, err := o.claim(p, series)
	if err != nil {
		return err
	}
	giveUpEarly()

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
	handedOver := err == nil && t.keeper.TakeLast(claimed) == nil
	if err := t.shard.Close(); err != nil {
		n.end(err)
		return err
	}
	if handedOver && n.life.Err() == nil { // a daemon that stops may be back for it
		return o.discard()
	}
	return err
}

// serve returns nil if the shard was released in good order.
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
	if n.configuring.Unlock(); err != nil {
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

// catchUp waits until the shard is no older than what a former owner can have shown.
func (t *tenure) catchUp() bool {
	for wait := 10 * time.Millisecond; sleep(t.ctx, wait); wait = min(wait+10*time.Millisecond, 200*time.Millisecond) {
		status, err := t.shard.Status()
		behind := err != nil
		for _, p := range status.Pipelines {
			behind = behind || !p.CaughtUp && p.State != "halted" && p.State != "paused"
		}
		if !behind {
			t.current.Store(true)
			return true
		}
	}
	return false
}

// termFile, in a shard's folder, has the term in which this daemon last owned it.
const termFile = "TERM"

// claim fences former owners and leaves the best state at hand in the shard's folder.
// from is "disk", "snapshot" or "nothing".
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
	own, unknown := strconv.ParseUint(string(text), 10, 64)
	if term = max(uint64(offset), own) + 1; newest != nil {
		term = max(term, newest.Term+1)
	}
	switch {
	case unknown == nil && (newest == nil || own >= newest.Term):
		from = "disk"
	case newest != nil:
		if from, err = "snapshot", o.discard(); err == nil {
			err = series.Restore(p.ctx, newest, dir)
		}
	default:
		var had bool
		if had, err = p.hadSnapshot(offset); had {
			err = fmt.Errorf("the shard has had snapshots, but %s has none; every daemon must reach the same ones, or to start again, give the cluster another name", series)
		}
		if from = "nothing"; err == nil {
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

// discard removes the shard's folder, so that no crash leaves a part of it under its name.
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
