package cluster

import (
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

// Request asks one thing of a shard's owner. It and its parts are exported only for net/rpc.
type Request struct {
	Shard int
	Read  *Read
	// Close ends a view.
	Close uint64
	// Control is a control.Request in JSON.
	Control []byte
	Await   *Await
}

// Await waits for an offset.
type Await struct {
	Topic     string
	Partition int32
	Offset    int64
	Timeout   time.Duration
}

// Response is the answer to a Request.
type Response struct {
	Page Page
	// Control is a control.Reply in JSON.
	Control []byte
	// Away says why the daemon cannot answer for the shard, and Stale why it has answered but serves no reads.
	Away, Stale string
	Err         *sqlerr.Error
	Owner       string
}

func (n *Node) answer(ctx context.Context, req *Request, resp *Response) {
	o := n.owner(req.Shard)
	if resp.Owner = n.group.address; o == nil {
		resp.Away = "it is on its way to another daemon"
		return
	}
	err := o.use(func(t *tenure) (err error) {
		switch {
		case !t.current.Load():
			resp.Stale = "it is catching up"
		case !o.leased():
			resp.Stale = "its owner is out of touch with the group"
		}
		switch {
		case req.Close != 0:
			t.views.close(req.Close)
			return nil
		case req.Read != nil && resp.Stale != "":
			resp.Away = resp.Stale
			return nil
		case req.Read != nil:
			resp.Page, err = t.read(req.Read)
			return err
		}
		defer func() {
			if err != nil && t.ctx.Err() != nil {
				err = errNotOpen
			}
		}()
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(t.ctx, cancel)()
		if a := req.Await; a != nil {
			ctx, cancel := context.WithTimeout(ctx, a.Timeout)
			defer cancel()
			return t.shard.AwaitOffset(ctx, a.Topic, a.Partition, a.Offset)
		}
		resp.Control, err = t.control(ctx, req.Control)
		return err
	})
	switch {
	case errors.Is(err, errNotOpen) || errors.Is(err, errViewGone):
		resp.Away = err.Error()
	case err != nil:
		resp.Err = &sqlerr.Error{Code: sqlerr.CodeOf(err), Message: err.Error()}
	}
}

// ask has a shard's owner answer, wherever it is. If it cannot, the error has the code ShardAway.
func (n *Node) ask(ctx context.Context, req *Request) (*Response, error) {
	away, tried := "it has no owner", ""
	for _, stale := range []bool{false, true} {
		resp, address := new(Response), n.group.address
		if n.owner(req.Shard) == nil {
			address = n.group.ownerOf(ctx, req.Shard, stale)
		}
		var err error
		switch {
		case address == "" || address == tried && away != "":
			continue
		case address == n.group.address:
			n.answer(ctx, req, resp)
		default:
			resp, err = n.peers.call(ctx, address, req)
		}
		switch {
		case err != nil && ctx.Err() != nil && !errors.Is(err, errSilent):
			return nil, ctx.Err()
		case err != nil:
			away = err.Error() // and the same address may be a new process
		case resp.Err != nil:
			return nil, resp.Err
		case resp.Away == "":
			return resp, nil
		default:
			away, tried = resp.Away, address
		}
	}
	return nil, shardAway(req.Shard, away)
}

func shardAway(shard int, why string) error {
	return sqlerr.New(sqlerr.ShardUnavailable, "shard %d is away: %s", shard, why)
}

// whyAway returns the reason that shardAway was given, or all of another error.
func whyAway(shard int, err error) string {
	return strings.TrimPrefix(err.Error(), shardAway(shard, "").Error())
}

// answerTimeout is short enough for a probe or a scrape to be told which shard is silent.
const answerTimeout = 5 * time.Second

// askSoon is ask for what takes an owner no time, so that one which is frozen is given up on.
func (n *Node) askSoon(req *Request) (*Response, error) {
	ctx, cancel := context.WithTimeoutCause(context.Background(), answerTimeout, errSilent)
	defer cancel()
	resp, err := n.ask(ctx, req)
	if err != nil && ctx.Err() != nil {
		n.group.ownerOf(context.Background(), req.Shard, true)
		return nil, shardAway(req.Shard, errSilent.Error())
	}
	return resp, err
}

// everyShard runs do for each shard side by side, and returns their errors by shard.
func (n *Node) everyShard(do func(shard int) error) []error {
	errs := make([]error, n.cluster.Shards)
	var all sync.WaitGroup
	for shard := range errs {
		all.Go(func() { errs[shard] = do(shard) })
	}
	all.Wait()
	return errs
}
