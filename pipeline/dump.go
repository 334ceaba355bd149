package pipeline

import (
	"encoding/json"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/jsonrow"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/wal"
)

// WALRecord is a record of the log, for people and scripts to read.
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

// ReadWAL visits the records that the log still keeps, oldest first.
func (s *Shard) ReadWAL(visit func(*WALRecord) error) error {
	c := s.catalog.Load()
	tables, pipelines := c.TablesByID(), map[uint32]string{}
	for _, p := range c.Pipelines {
		pipelines[p.ID] = p.Name
	}
	return s.log.Read(0, func(position uint64, r wal.Record) error {
		record := &WALRecord{LSN: position, Type: r.Type.String(), Ops: r.Type.Ops()}
		if t := tables[r.Table]; t != nil {
			record.Table, record.Old, record.New = t.Name, rowJSON(t, r.Old), rowJSON(t, r.New)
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
	return columnsJSON(t, cells, sent)
}

// columnsJSON decodes the cells at the given positions, and returns them as an object in that order.
func columnsJSON(t *catalog.Table, cells []value.Cell, columns []int) []byte {
	values := make([]value.Value, len(columns))
	for i, at := range columns {
		values[i] = cells[at].Value(t.Columns[at].Type.Kind)
	}
	return jsonrow.Keys(t.Names(columns)).Append(nil, values)
}
