package cluster

import (
	"context"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/broker/brokertest"
)

func TestAFormerOwnerCanNeitherSendNorConfirm(t *testing.T) {
	c := &config.Cluster{Name: "test", Shards: 1, SessionTimeout: time.Minute}
	kafka := brokertest.StartKafka(t, 1, c.Topic(), "exchange")
	c.Source = kafka.Source()
	claim := func() *publisher {
		ctx, fail := context.WithCancelCause(t.Context())
		p, err := newPublisher(ctx, fail, &Node{cluster: c, group: new(group), opts: Options{Log: hclog.NewNullLogger()}}, 0)
		if err == nil {
			t.Cleanup(p.client.Close)
			_, err = p.commitRecord(keyOwner)
		}
		if err != nil {
			t.Fatal(err)
		}
		return p
	}
	first, second, third := claim(), claim(), claim()
	if first.confirm(false) == nil {
		t.Error("a former owner has confirmed a snapshot")
	}
	if second.send(second.ctx, "exchange", [][][]byte{{[]byte("stale")}}) == nil {
		t.Error("a former owner has sent an envelope")
	}
	if ends, err := kadm.NewClient(kafka.Client).ListEndOffsets(t.Context(), "exchange"); err != nil || ends["exchange"][0].Offset != 0 {
		t.Errorf("the exchange ends at %v: %v", ends, err)
	}
	if first.confirm(false) == nil {
		t.Error("a former owner has confirmed a snapshot at its second attempt")
	}
	if err := third.confirm(true); err != nil {
		t.Errorf("the owner cannot confirm a snapshot: %v", err)
	}
}

func TestALeaseEndsBeforeTheGroupCanDropItsMember(t *testing.T) {
	at := func(seconds int) time.Time { return time.Unix(int64(1000+seconds), 0) }
	l := new(lease)
	for _, beat := range []struct {
		member      string
		sent        int
		rebalancing bool
		holder      string
		until       int
	}{
		{"a", 0, false, "a", 9},
		{"a", 5, true, "a", 14},
		{"a", 50, true, "a", 54}, // the rebalance may have begun at 0, and drop it at 60
		{"a", 70, true, "a", 54},
		{"b", 80, true, "a", 54},
		{"b", 81, false, "b", 90},
	} {
		if l = l.extend(beat.member, at(beat.sent), beat.rebalancing, 10*time.Second); l.member != beat.holder || !l.until.Equal(at(beat.until)) {
			t.Errorf("after %+v, %q has it until %s", beat, l.member, l.until.Sub(at(0)))
		}
	}
	g := new(group)
	if g.lease.Store(l.extend("b", time.Now(), false, time.Hour)); g.leased("a") || !g.leased("b") {
		t.Error("a lease must cover its own member's shards, and no others")
	}
}
