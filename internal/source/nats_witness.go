package source

import (
	"context"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
)

// The server stores a message first and sends it to a waiting consumer afterwards. In
// between, a burst of other subjects can push it out of a small stream, and leave no trace.
// A plain subscription is sent its copy before the message is stored. So where a stream is
// that small, a witness counts those copies, and the consumer must be sent as many.
//
// Other streams get none, as it doubles the traffic of the pipeline's live messages.

// A stream within one of these limits can turn over in about a second.
const (
	smallStreamMessages = 500_000
	smallStreamBytes    = 256 << 20
)

// witnessTries is how often a consumer is asked, pace.retry apart, before what it has not been sent counts as lost.
const witnessTries = 8

// natsWitness counts the messages published on a pipeline's subjects during one consumer's life.
type natsWitness struct {
	subscriptions []*nats.Subscription
	// unheard is how many more messages the consumer is due than have been heard. It begins as
	// the consumer's backlog, and falls by the messages that the stream refused, such as duplicates.
	unheard int64
	// lastHeard is what had been heard at quietSince.
	lastHeard  int64
	quietSince time.Time
}

func (s *natsStream) small() bool {
	c := s.info.Config
	return c.MaxMsgs > 0 && c.MaxMsgs <= smallStreamMessages || c.MaxBytes > 0 && c.MaxBytes <= smallStreamBytes
}

// newWitness returns one that hears nothing where the stream needs none.
func (s *natsStream) newWitness(conn *nats.Conn) (*natsWitness, error) {
	w := &natsWitness{quietSince: time.Now()}
	if s.compacted || !s.shared() || !s.small() {
		return w, nil
	}
	for _, subject := range s.subjects {
		subscription, err := conn.SubscribeSync(subject)
		if err == nil {
			w.subscriptions = append(w.subscriptions, subscription)
			// Nothing reads it. The connection counts what it drops, in order with the answers to requests.
			err = subscription.SetPendingLimits(1, -1)
		}
		if err != nil {
			w.close()
			return nil, fmt.Errorf("subscribe to %q: %w", subject, err)
		}
	}
	return w, nil
}

func (w *natsWitness) heard() (messages int64, err error) {
	for _, subscription := range w.subscriptions {
		kept, _, err := subscription.Pending()
		if err != nil {
			return 0, err
		}
		dropped, err := subscription.Dropped()
		if err != nil {
			return 0, err
		}
		messages += int64(kept + dropped)
	}
	return messages, nil
}

// settle is told how many messages a consumer has been sent when the stream has no more
// for it. Any that were heard longer than quiet ago and have not come were never stored.
func (w *natsWitness) settle(sent uint64, quiet time.Duration) error {
	heard, err := w.heard()
	switch {
	case err != nil:
		return err
	case heard != w.lastHeard:
		w.lastHeard, w.quietSince = heard, time.Now()
	case time.Since(w.quietSince) >= quiet:
		w.unheard = int64(sent) - heard
	}
	return nil
}

func (w *natsWitness) close() {
	for _, subscription := range w.subscriptions {
		_ = subscription.Unsubscribe() // it fails only once the connection is closed
	}
}

// testimony is what a witness says of a consumer.
type testimony int

const (
	// heardNothing is also said where the user may not subscribe, or the messages come from another stream.
	heardNothing testimony = iota
	allSent
	someUnsent
)

// testify compares what the consumer has been sent with what has been heard. It waits
// a little for the two to meet, since a message that is heard may not be stored yet.
func (r *natsReader) testify(ctx context.Context, c *natsConsumer) (testimony, error) {
	for range witnessTries {
		sent, err := c.sent(ctx)
		if err != nil {
			return 0, err
		}
		heard, err := c.witness.heard()
		switch due := heard + c.witness.unheard; {
		case err != nil || heard == 0 || due < int64(sent):
			return heardNothing, err
		case due == int64(sent):
			return allSent, nil
		}
		if err := sleep(ctx, r.pace.retry); err != nil {
			return 0, err
		}
	}
	return someUnsent, nil
}
