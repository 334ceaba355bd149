package dedup

import (
	"bytes"
	"encoding/binary"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
)

// mapTxn is a Txn in memory.
type mapTxn map[string][]byte

func (m mapTxn) Get(key []byte) ([]byte, error) { return m[string(key)], nil }
func (m mapTxn) Put(key, value []byte)          { m[string(key)] = bytes.Clone(value) }
func (m mapTxn) Erase(key []byte)               { delete(m, string(key)) }

func (m mapTxn) Scan(r kv.Range, visit func(key, value []byte) error) error {
	for _, key := range slices.Sorted(maps.Keys(m)) {
		if key < string(r.Low) || key >= string(r.High) {
			continue
		}
		if err := visit([]byte(key), m[key]); err != nil {
			return err
		}
	}
	return nil
}

var keyless = &Spec{Keyspace: 7, Name: 1, Column: BySource}

func newStage(txn Txn) *Stage {
	s := New()
	s.Bind(txn, 1)
	return s
}

func postgresAt(lsn uint64, millis int64) version {
	position := append(binary.BigEndian.AppendUint64(nil, lsn), 0)
	return version{Version: change.Version{Log: change.PostgresLog, Position: position, Time: millis}}
}

func TestVersionSurvivesEncoding(t *testing.T) {
	const usualSource = 1
	random := rand.New(rand.NewPCG(1, 2))
	flip := func() bool { return random.IntN(2) == 0 }
	for range 1000 {
		lsn := 1 + random.Uint64N(1<<50)
		want := postgresAt(lsn, random.Int64N(1<<42))
		want.Log = change.LogKind(random.IntN(4))
		want.Position[8] = byte(random.IntN(2))
		want.Source, want.Server = random.Uint32N(3), random.Uint32N(3)
		want.Snapshot, want.reopened, want.replaying, want.raced = flip(), flip(), flip(), flip()
		want.Digest = random.Uint32()
		if flip() {
			want.value = []byte("value")
		}
		if want.Log == change.PostgresLog {
			// Every LastCommit up to the LSN is decoded as 1.
			want.LastCommit = []uint64{0, 1, lsn + 9, change.FirstCommit}[random.IntN(4)]
			if !want.Snapshot {
				want.Digest &= 0xffff // a streamed change keeps only this half
			}
		}
		var got version
		got.decode(appendVersion(nil, &want, usualSource), usualSource)
		want.postgres = got.postgres
		if !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, want %+v", got, want)
		}
	}
}

func TestNotAfter(t *testing.T) {
	last := postgresAt(100, 5000)
	deleted := last
	deleted.deleted = true
	otherDigest := last
	otherDigest.Digest = 1
	snapshot := postgresAt(100, 5000)
	snapshot.Snapshot = true
	committedLater := postgresAt(90, 5000)
	committedLater.LastCommit = 110

	for _, c := range []struct {
		name        string
		op          change.Op
		event, last version
		want        bool
	}{
		{"the same change", change.Update, last, last, true},
		{"another change at the same position", change.Update, otherDigest, last, false},
		{"a lower position", change.Update, postgresAt(90, 4000), last, true},
		{"a higher position", change.Update, postgresAt(110, 5000), last, false},
		{"a lower position after a failover", change.Update, postgresAt(90, 6000), last, false},
		{"no position", change.Update, version{}, last, false},
		{"a lower position that committed later", change.Update, committedLater, last, false},
		{"an insert that raced a delete", change.Insert, postgresAt(90, 5000), deleted, false},
		{"an insert before a delete", change.Insert, postgresAt(90, 4000), deleted, true},
		{"a change before a snapshot", change.Update, postgresAt(90, 4000), snapshot, true},
		{"a transaction open during a snapshot", change.Update, committedLater, snapshot, false},
	} {
		if got := c.event.notAfter(c.op, &c.last); got != c.want {
			t.Errorf("%s: got %v, want %v", c.name, got, c.want)
		}
	}
}

func TestRollbackForgetsOnlyEventsSinceItsSavepoint(t *testing.T) {
	txn := mapTxn{}
	s := newStage(txn)
	expect := func(lsn uint64, wantNew bool) {
		t.Helper()
		v := postgresAt(lsn, 5000)
		m := &Message{Version: AppendVersion(nil, &v.Version), Identity: change.Identity{Serial: lsn, Fingerprint: lsn}}
		if isNew, err := s.Admit(keyless, m); isNew != wantNew || err != nil {
			t.Fatalf("LSN %d: got %v, %v; want %v", lsn, isNew, err, wantNew)
		}
	}
	expect(10, true)
	outer := s.Savepoint()
	expect(20, true)
	inner := s.Savepoint()
	expect(30, true)

	s.RollbackTo(inner)
	expect(20, false)
	expect(30, true)

	s.RollbackTo(outer)
	expect(10, false)
	expect(20, true)

	s.Flush()
	s = newStage(txn)
	expect(10, false)
	expect(20, false)
	expect(30, true)
}

func TestNoteEdge(t *testing.T) {
	s := newStage(mapTxn{})
	at := func(lsn uint64) [][]byte { return [][]byte{postgresAt(lsn, 0).Position} }
	for _, step := range []struct {
		name string
		lsn  uint64
		edge change.SnapshotEdge
		want Snapshots
	}{
		{"the first snapshot begins", 10, change.FirstRow, Snapshots{Initial: true}},
		{"a second interrupts it", 20, change.FirstRow, Snapshots{Others: true, Initial: true, Interrupted: at(10)}},
		{"the first is resent", 10, change.FirstRow, Snapshots{Others: true, Later: true, Initial: true, Interrupted: at(20)}},
		{"the second ends", 20, change.LastRow, Snapshots{Others: true, Initial: true, Interrupted: at(10)}},
		{"a third follows a finished one", 30, change.FirstRow, Snapshots{Others: true}},
	} {
		m := &Message{version: postgresAt(step.lsn, int64(step.lsn)), table: new(tableState)}
		if got, err := s.NoteEdge(keyless, m, step.edge); !reflect.DeepEqual(got, step.want) || err != nil {
			t.Fatalf("%s: got %+v, %v; want %+v", step.name, got, err, step.want)
		}
	}
}
