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
	// Away says why the daemon cannot answer for the shard. Stale says why it serves no
	// reads, although it answers other requests.
	Away, Stale string
	Err         *sqlerr.Error
	Owner       string
}

// answer serves a request for one of this node's shards.
func (n *Node) answer(ctx context.Context, req *Request, resp *Response) {
	o := n.owner(req.Shard)
	resp.Owner = n.group.address
	if o == nil {
		resp.Away = "it is on its way to another daemon"
		return
	}
	err := o.use(func(s *openShard) error { return s.answer(ctx, req, resp) })
	switch {
	case errors.Is(err, errNotOpen) || errors.Is(err, errViewGone):
		resp.Away = err.Error()
	case err != nil:
		resp.Err = &sqlerr.Error{Code: sqlerr.CodeOf(err), Message: err.Error()}
	}
}

func (s *openShard) answer(ctx context.Context, req *Request, resp *Response) (err error) {
	switch {
	case !s.caughtUp.Load():
		resp.Stale = "it is catching up"
	case !s.leased():
		resp.Stale = "its owner is out of touch with the group"
	}
	switch {
	case req.Close != 0:
		s.views.close(req.Close)
		return nil
	case req.Read != nil && resp.Stale != "":
		resp.Away = resp.Stale
		return nil
	case req.Read != nil:
		resp.Page, err = s.read(req.Read)
		return err
	}

	// The other requests can block, and must not keep the shard from closing.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stop := context.AfterFunc(s.ctx, cancel)
	defer stop()
	if a := req.Await; a != nil {
		ctx, cancel := context.WithTimeout(ctx, a.Timeout)
		defer cancel()
		err = s.shard.AwaitOffset(ctx, a.Topic, a.Partition, a.Offset)
	} else {
		resp.Control, err = s.control(ctx, req.Control)
	}
	if err != nil && s.ctx.Err() != nil {
		return errNotOpen
	}
	return err
}

// ask sends a request to a shard's owner, which may be this node. It tries the cached
// owner and then a fresh one. If neither answers, the error is sqlerr.ShardUnavailable.
func (n *Node) ask(ctx context.Context, req *Request) (*Response, error) {
	away := "it has no owner"
	tried := ""
	for _, stale := range []bool{false, true} {
		resp := new(Response)
		address := n.group.address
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
		case err != nil && ctx.Err() != nil && !errors.Is(err, errNoAnswer):
			return nil, ctx.Err()
		case err != nil:
			away = err.Error() // the address is worth a retry, as it may now be a new process
		case resp.Err != nil:
			return nil, resp.Err
		case resp.Away == "":
			return resp, nil
		default:
			away = resp.Away
			tried = address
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

// askWithTimeout is ask for requests that a healthy owner answers at once. It gives
// up on an owner that hangs, and refreshes the cached assignments.
func (n *Node) askWithTimeout(req *Request) (*Response, error) {
	ctx, cancel := context.WithTimeoutCause(context.Background(), answerTimeout, errNoAnswer)
	defer cancel()
	resp, err := n.ask(ctx, req)
	if err != nil && ctx.Err() != nil {
		n.group.ownerOf(context.Background(), req.Shard, true)
		return nil, shardAway(req.Shard, errNoAnswer.Error())
	}
	return resp, err
}

// forEachShard runs do for all shards concurrently, and returns their errors by shard.
func (n *Node) forEachShard(do func(shard int) error) []error {
	errs := make([]error, n.cluster.Shards)
	var all sync.WaitGroup
	for shard := range errs {
		all.Go(func() { errs[shard] = do(shard) })
	}
	all.Wait()
	return errs
}
