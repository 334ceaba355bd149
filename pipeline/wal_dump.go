package pipeline

import (
	"encoding/json"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/jsonrow"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/wal"
)

// WALRecord is a record of the WAL, for people and scripts to read.
type WALRecord struct {
	LSN   uint64 `json:"position"`
	Type  string `json:"type"`
	Ops   int    `json:"ops"`
	Table string `json:"table,omitempty"`
	// Old has the removed row's key and indexed columns.
	Old     json.RawMessage `json:"old,omitempty"`
	New     json.RawMessage `json:"new,omitempty"`
	Offsets []WALOffset     `json:"offsets,omitempty"`
}

// WALOffset is an offset that a commit record carries.
type WALOffset struct {
	Pipeline  string `json:"pipeline"`
	Topic     string `json:"topic"`
	Partition int32  `json:"partition"`
	Offset    int64  `json:"offset"`
}

// ReadWAL visits the records that the WAL still keeps, oldest first.
func (s *Shard) ReadWAL(visit func(*WALRecord) error) error {
	c := s.engine.Catalog()
	tables := c.TablesByID()
	pipelines := map[uint32]string{}
	for _, p := range c.Pipelines {
		pipelines[p.ID] = p.Name
	}
	return s.engine.WAL().Read(0, func(lsn uint64, r wal.Record) error {
		record := &WALRecord{LSN: lsn, Type: r.Type.String(), Ops: r.Type.Ops()}
		if t := tables[r.Table]; t != nil {
			record.Table = t.Name
			record.Old = rowJSON(t, r.Old)
			record.New = rowJSON(t, r.New)
		}
		if r.Type == wal.Commit {
			commit, err := checkpoint.DecodeCommit(r.New)
			if err != nil {
				return err
			}
			for _, o := range commit.Offsets {
				record.Offsets = append(record.Offsets, WALOffset{pipelines[o.Pipeline], o.Topic, o.ID, o.Offset})
			}
		}
		return visit(record)
	})
}

func rowJSON(t *catalog.Table, row value.Row) []byte {
	if row == nil {
		return nil
	}
	cells := t.Current(row).Cells(nil)
	var sent []int
	for at, cell := range cells {
		if !cell.Unsent() {
			sent = append(sent, at)
		}
	}
	return jsonrow.Stored(t, cells, sent)
}
