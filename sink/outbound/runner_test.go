package outbound_test

import (
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/sink/outbound"
	"github.com/ingestd/ingestd/wal"
)

type rig struct {
	*outbound.Group
	t     *testing.T
	shard *fakeShard
	sink  *fakeSink
}

// newRig returns one whose sink runs, and has had a snapshot of the row (1, 10).
func newRig(t *testing.T, terms outbound.Terms) *rig {
	r := &rig{t: t, shard: newFakeShard(t), sink: &fakeSink{terms: terms}}
	r.Group = outbound.NewGroup(r.shard, func(*config.Sink, hclog.Logger) outbound.Sink { return r.sink }, hclog.NewNullLogger())
	t.Cleanup(r.Stop)
	r.change(wal.Insert, nil, row(1, 10))
	if retained := r.RetainedLSN(); retained != 0 {
		t.Fatalf("a sink that has not run retains the WAL only after %d", retained)
	}
	r.restart(func() {})
	r.expect("clear, 2 +1:10")
	return r
}

func (r *rig) restart(meanwhile func()) {
	r.Restart(func() []*config.Sink {
		meanwhile()
		return []*config.Sink{{Name: "s", Table: "t"}}
	})
}

func (r *rig) change(kind wal.Type, before, after []byte) {
	r.shard.commit(wal.Record{Type: kind, Table: tableID, Old: before, New: after}, nil)
}

// expect waits until the sink is level, and checks what it has taken since the last call.
func (r *rig) expect(want string) {
	r.t.Helper()
	must(r.t, r.Wait(r.t.Context()))
	if got := strings.Join(r.sink.delivered, ", "); got != want {
		r.t.Fatalf("delivered %q, want %q", got, want)
	}
	r.sink.delivered = nil
}

func TestChangesFollowTheSnapshotInOrder(t *testing.T) {
	r := newRig(t, outbound.Terms{})
	r.shard.commit(wal.Record{Type: wal.Insert, Table: tableID + 1, New: row(9, 9)}, nil)
	r.change(wal.Upsert, row(1, 10), row(1, 11))
	r.change(wal.Upsert, row(1, 11), row(2, 11))
	r.change(wal.Delete, row(2, 11), nil)
	r.expect("3 -1:10 +1:11, 4 -1:11, 5 +2:11, 6 -2:11")
	want := outbound.Status{Name: "s", Table: "t", State: "running", LSN: 5, Changes: 6}
	if got := r.Status(r.shard.Catalog())[0]; got != want || r.RetainedLSN() != want.LSN {
		t.Errorf("the status is %+v, and the WAL is retained after %d", got, r.RetainedLSN())
	}
}

func TestAnUpdateIsSplitIfTheSinkAsksOrItChangesWriter(t *testing.T) {
	for _, terms := range []outbound.Terms{{DeleteInsert: true}, {Layout: outbound.Layout{Inserts: []int{1}}}} {
		r := newRig(t, terms)
		r.change(wal.Upsert, row(1, 10), row(1, 11))
		r.expect("3 -1:10, 4 +1:11")
	}
}

func TestAFailedCommitNeitherLosesNorRepeatsAChange(t *testing.T) {
	for _, tookEffect := range []bool{false, true} {
		r := newRig(t, outbound.Terms{})
		r.restart(func() {
			r.sink.failBefore = !tookEffect
			r.sink.failAfter = tookEffect
			r.change(wal.Insert, nil, row(2, 20))
		})
		r.expect("3 +2:20")
	}
}

func TestABookmarkThatTheWALCannotFollowLeadsToASnapshot(t *testing.T) {
	for name, spoil := range map[string]func(*outbound.Bookmark){
		"epoch":   func(b *outbound.Bookmark) { b.Epoch++ },
		"salt":    func(b *outbound.Bookmark) { b.Salt++ },
		"table":   func(b *outbound.Bookmark) { b.Table++ },
		"columns": func(b *outbound.Bookmark) { b.Columns["dropped"] = 9 },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, outbound.Terms{})
			r.restart(func() { spoil(r.sink.terms.Bookmark) })
			r.expect("clear, 4 +1:10")
		})
	}
}

func TestASinkThatIsResetGetsANewSnapshot(t *testing.T) {
	r := newRig(t, outbound.Terms{})
	r.shard.commit(wal.Record{Type: wal.Put, Old: []byte("k"), New: []byte("v")}, catalogWith(2))
	r.expect("clear, 4 +1:10")
}
