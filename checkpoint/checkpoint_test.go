package checkpoint_test

import (
	"errors"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/overlay"
	"github.com/ingestd/ingestd/sink"
	"github.com/ingestd/ingestd/wal"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// shard is a store and a WAL on a disk that can lose power. As a Redoer it notes the table of each record.
type shard struct {
	t      *testing.T
	disk   *vfs.MemFS
	store  *sink.Store
	log    *wal.Log
	found  checkpoint.Recovery
	redone []string
}

func (s *shard) Redo(table *catalog.Table, _ wal.Record) error {
	s.redone = append(s.redone, table.Name)
	return nil
}

func open(t *testing.T, disk *vfs.MemFS) (*shard, error) {
	t.Helper()
	store, err := sink.Open(sink.Options{FS: disk, Dir: "store", CacheBytes: 16 << 20, IngestBytes: 1 << 20, BufferBytes: 4 << 20, Log: hclog.NewNullLogger()})
	must(t, err)
	t.Cleanup(func() { must(t, store.Close()) })
	s := &shard{t: t, disk: disk, store: store}
	s.log, s.found, err = checkpoint.Recover(store, wal.Options{FS: disk, Dir: "wal", SegmentBytes: 1, Random: rand.NewPCG(1, 2)},
		func(*overlay.Overlay) checkpoint.Redoer { return s })
	return s, err
}

func create(t *testing.T) *shard {
	t.Helper()
	s, err := open(t, vfs.NewCrashableMem())
	must(t, err)
	return s
}

func (s *shard) powerCut() (*shard, error) { return open(s.t, s.disk.CrashClone(vfs.CrashCloneCfg{})) }

// commit applies a batch with the given number of records for table 1.
func (s *shard) commit(records int, c checkpoint.Commit) {
	s.t.Helper()
	writes := overlay.New(nil, nil)
	batch := new(wal.Batch)
	for range records {
		batch.AddOps(1)
		batch.Add(wal.Record{Type: wal.Insert, Table: 1})
	}
	batch.Add(wal.Record{Type: wal.Commit, New: c.Encode()})
	c.Write(writes, s.log.LastLSN()+1)
	writes.Close()
	must(s.t, s.store.Apply(writes, func() error { return s.log.Append(batch) }))
}

func withTable(version uint64, name string) checkpoint.Commit {
	next := &catalog.Catalog{Version: version, Tables: []*catalog.Table{{ID: 1, Name: name}}}
	return checkpoint.Commit{Catalog: checkpoint.ChangeOf(new(catalog.Catalog), next)}
}

func TestRecoveryReplaysWhatTheStoreLacksUnderTheCatalogOfItsTime(t *testing.T) {
	s := create(t)
	s.commit(0, withTable(1, "first"))
	s.commit(5, checkpoint.Commit{})
	if lsn, err := checkpoint.Take(s.store, s.log, 1<<63); lsn != 2 || err != nil {
		t.Fatalf("Take returned %d, %v", lsn, err)
	}
	s.commit(1, withTable(2, "second"))
	s.commit(2, checkpoint.Commit{})
	// A recovery that is itself interrupted comes out the same.
	for range 2 {
		var err error
		s, err = s.powerCut()
		must(t, err)
		if f := s.found; f.LSN != 4 || f.Batches != 2 || f.Records != 5 || f.Catalog.Version != 2 || !slices.Equal(s.redone, []string{"first", "second", "second"}) {
			t.Fatalf("found %+v and replayed %q", f, s.redone)
		}
	}
}

func TestTakeTrimsTheWALOnlyBehindADurableStore(t *testing.T) {
	s := create(t)
	s.commit(0, withTable(1, "t"))
	for range 3 {
		s.commit(1000, checkpoint.Commit{})
	}
	_, err := checkpoint.Take(s.store, s.log, 1<<63)
	must(t, err)
	s, err = s.powerCut()
	must(t, err)
	oldest := s.log.LastLSN()
	must(t, s.log.Read(0, func(lsn uint64, _ wal.Record) error {
		oldest = min(oldest, lsn)
		return nil
	}))
	if s.found.LSN != 4 || s.found.Batches != 0 || oldest != 4 {
		t.Errorf("found %+v, and a log from position %d", s.found, oldest)
	}

	disk := s.disk.CrashClone(vfs.CrashCloneCfg{})
	must(t, disk.RemoveAll("store"))
	if _, err := open(t, disk); err == nil || !strings.Contains(err.Error(), "the store is at position 0") {
		t.Errorf("a log without its store: %v", err)
	}
}

func TestAWALOfUnknownTablesIsRefused(t *testing.T) {
	s := create(t)
	s.commit(1, checkpoint.Commit{})
	if _, err := s.powerCut(); err == nil || !strings.Contains(err.Error(), "batch 1 of the WAL changes table 1, which the store lacks") {
		t.Errorf("got %v", err)
	}
}

func TestStateComesBackExactlyFromTheStoreAndFromTheWAL(t *testing.T) {
	offset := func(pipeline uint32, topic string, partition int32) checkpoint.Offset {
		return checkpoint.Offset{Pipeline: pipeline, DeletedKey: 1<<64 - 1, Position: change.Position{
			Partition: change.Partition{Topic: topic, ID: partition}, Offset: 1<<62 + 1, ResumeToken: 1<<63 + 1, Identity: "cluster/topic",
		}}
	}
	progress := checkpoint.Progress{Pipeline: 7, Totals: change.Totals{Events: 3}, SourceTable: "public.t", Halt: &checkpoint.Halt{Offset: -1}}
	gone := offset(7, "b", 0)
	gone.Gone = true
	s := create(t)
	s.commit(0, checkpoint.Commit{
		Pipelines: []checkpoint.Progress{progress, {Pipeline: 8}}, RowID: 1<<60 + 1, Sizes: map[uint32]change.Size{1: {Rows: 1}, 2: {Rows: 2}},
		Offsets: []checkpoint.Offset{offset(7, "b", 0), offset(7, "a", 10), offset(7, "a", 2), offset(8, "a", 0)},
	})
	s.commit(0, checkpoint.Commit{Offsets: []checkpoint.Offset{gone}, Sizes: map[uint32]change.Size{2: {Blind: 5}}})
	recovered, err := s.powerCut()
	must(t, err)
	for _, s := range []*shard{s, recovered} {
		r, err := s.store.Snapshot()
		must(t, err)
		gotProgress, offsets, pipelineErr := checkpoint.Pipeline(r, 7)
		sizes, sizesErr := checkpoint.Sizes(r)
		rowID, rowIDErr := checkpoint.RowID(r)
		must(t, errors.Join(pipelineErr, sizesErr, rowIDErr, r.Close()))
		if !reflect.DeepEqual(*gotProgress, progress) || !reflect.DeepEqual(offsets, []checkpoint.Offset{offset(7, "a", 2), offset(7, "a", 10)}) ||
			!reflect.DeepEqual(sizes, map[uint32]change.Size{1: {Rows: 1}, 2: {Blind: 5}}) || rowID != 1<<60+1 {
			t.Errorf("got %+v, %+v, %+v and row %d", gotProgress, offsets, sizes, rowID)
		}
	}
}
