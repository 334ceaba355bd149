package outbound_test

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/sink/outbound"
	"github.com/ingestd/ingestd/wal"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// state is a store with one table.
type state struct {
	lsn  uint64
	rows [][]byte
}

// Get returns the LSN, which is the only key that a runner looks up.
func (s state) Get([]byte) ([]byte, error) { return binary.BigEndian.AppendUint64(nil, s.lsn), nil }

func (s state) Scan(_ kv.Range, visit func(key, value []byte) error) error {
	for _, row := range s.rows {
		if err := visit(nil, row); err != nil {
			return err
		}
	}
	return nil
}

// fakeShard has table "t" and its sink "s". Its WAL is real.
type fakeShard struct {
	t   *testing.T
	log *wal.Log

	mu        sync.Mutex
	catalog   *catalog.Catalog
	state     state
	committed chan struct{}
}

const tableID = 5

func catalogWith(sinkID uint32) *catalog.Catalog {
	integer := value.Type{Kind: value.Int}
	columns := []catalog.Column{{ID: 1, Name: "id", Type: integer, NotNull: true}, {ID: 2, Name: "n", Type: integer}}
	return &catalog.Catalog{
		Tables: []*catalog.Table{{ID: tableID, Name: "t", Version: 1, Columns: columns, Key: []int{0}}},
		Sinks:  []catalog.Sink{{ID: sinkID, Name: "s", Table: "t"}},
	}
}

func newFakeShard(t *testing.T) *fakeShard {
	log, err := wal.Open(wal.Options{FS: vfs.NewMem(), Dir: "wal", SegmentBytes: 1 << 20, Random: rand.NewPCG(1, 2)}, 0)
	must(t, err)
	t.Cleanup(func() { must(t, log.Close()) })
	return &fakeShard{t: t, log: log, catalog: catalogWith(1), committed: make(chan struct{})}
}

func (s *fakeShard) WAL() *wal.Log            { return s.log }
func (s *fakeShard) Context() context.Context { return s.t.Context() }

func (s *fakeShard) Catalog() *catalog.Catalog {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.catalog
}

func (s *fakeShard) Snapshot() (kv.Reader, *catalog.Catalog, func() error, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state, s.catalog, func() error { return nil }, nil
}

func (s *fakeShard) NextCommit() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.committed
}

func row(id, n int64) []byte {
	return value.AppendRow(nil, 1, []value.Value{value.NewInt(id), value.NewInt(n)})
}

// commit logs and publishes one change, with a new catalog unless that is nil.
func (s *fakeShard) commit(r wal.Record, next *catalog.Catalog) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var batch wal.Batch
	batch.AddOps(r.Type.Ops())
	batch.Add(r)
	batch.Add(wal.Record{Type: wal.Commit, New: []byte("{}")})
	must(s.t, s.log.Append(&batch))

	rows := slices.Clone(s.state.rows)
	if r.Table == tableID {
		rows = append(rows, r.New)
		rows = slices.DeleteFunc(rows, func(row []byte) bool { return row == nil || slices.Equal(row, r.Old) })
	}
	s.state = state{lsn: s.log.LastLSN(), rows: rows}
	if next != nil {
		s.catalog = next
	}
	close(s.committed)
	s.committed = make(chan struct{})
}

// fakeSink is a destination and its one connection.
type fakeSink struct {
	terms outbound.Terms
	// failBefore and failAfter have the next commit fail, before or after it has taken effect.
	failBefore, failAfter bool
	pending, delivered    []string
}

var errOutage = errors.New("an outage")

func (s *fakeSink) Open(context.Context, *outbound.Table) (outbound.Terms, error) {
	return s.terms, nil
}
func (s *fakeSink) Finish(context.Context) (outbound.Fragment, error) {
	return outbound.Fragment{}, nil
}
func (s *fakeSink) Close() {}

func (s *fakeSink) Begin(_ context.Context, replace bool) ([]outbound.Writer, error) {
	s.pending = nil
	if replace {
		s.pending = []string{"clear"}
	}
	return []outbound.Writer{s}, nil
}

// Store writes a change as its number, and then its old row after a minus and its new row after a plus.
func (s *fakeSink) Store(_ context.Context, page []outbound.Change) error {
	for _, c := range page {
		words := []string{fmt.Sprint(c.Sequence)}
		if c.Old != nil {
			words = append(words, fmt.Sprintf("-%d:%d", c.Old[0].Int(), c.Old[1].Int()))
		}
		if c.New != nil {
			words = append(words, fmt.Sprintf("+%d:%d", c.New[0].Int(), c.New[1].Int()))
		}
		s.pending = append(s.pending, strings.Join(words, " "))
	}
	return nil
}

func (s *fakeSink) Commit(_ context.Context, _ []outbound.Fragment, bookmark outbound.Bookmark) error {
	if s.failBefore {
		s.failBefore = false
		return errOutage
	}
	s.delivered = append(s.delivered, s.pending...)
	s.terms.Bookmark = &bookmark
	if s.failAfter {
		s.failAfter = false
		return errOutage
	}
	return nil
}
