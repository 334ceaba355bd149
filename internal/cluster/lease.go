package cluster

import (
	"context"
	"errors"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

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

// leased reports whether the shards assigned to member are certain to still be its own.
func (g *group) leased(member string) bool {
	l := g.lease.Load()
	return l.member == member && time.Now().Before(l.until)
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
