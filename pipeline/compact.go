package pipeline

import (
	"bytes"
	"context"
	"errors"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/value"
)

// Compact gives back the space of deleted and replaced rows now, instead of in time. It also erases the
// values of dropped columns, and the messages of dead letters that may hold excluded ones. Ingestion goes on.
func (s *Shard) Compact(ctx context.Context) error {
	s.log.Roll()
	for _, t := range s.catalog.Load().Tables {
		for from := t.Keyspace().Append(nil); from != nil; {
			err := ctx.Err()
			if err == nil {
				err = s.do(func(b *batch) (err error) {
					from, err = b.scrub(t.ID, from)
					return err
				})
			}
			if err != nil {
				return err
			}
		}
	}
	if err := s.checkpoint(); err != nil {
		s.end(err)
		return err
	}
	return s.store.Compact(ctx)
}

// scrub rewrites those in one chunk of a table's rows that hold what is no longer to be stored, and returns
// where the next chunk starts, or nil. It reads in the applier, since a snapshot would keep the old rows alive.
func (b *batch) scrub(table uint32, from []byte) (next []byte, err error) {
	t := b.catalog.TablesByID()[table]
	if t == nil {
		return nil, nil
	}
	dropped := map[uint32]bool{}
	for version := uint32(1); version < t.Version; version++ {
		if t.HasDropped(version) {
			dropped[version] = true
		}
	}
	letters := t.Name == catalog.DeadLetters
	if len(dropped) == 0 && !letters {
		return nil, nil
	}
	var stale []change.Row
	span, read := t.Keyspace().Range(), 0
	span.Low = from
	err = b.Scan(span, func(key, row []byte) error {
		if read > b.shard.budget.batch/32 {
			next = bytes.Clone(key)
			return kv.ErrStop
		}
		read += len(key) + len(row)
		if dropped[value.Row(row).Version()] || letters && b.mustWithhold(t.Current(row)) {
			stale = append(stale, change.Row{Table: t, OldKey: bytes.Clone(key), Old: bytes.Clone(t.Current(row))})
		}
		return nil
	})
	if err != nil && !errors.Is(err, kv.ErrStop) {
		return nil, err
	}
	for _, c := range stale {
		if letters {
			c.Old = withoutMessage(c)
		}
		// No indexed value changes, so this is no change of the row, and fires no trigger.
		if t.Filter != nil {
			c.OldKey = kv.AppendSuffix(c.OldKey, t.FilterValue(c.Old.Cells(nil)))
		}
		b.Put(c.OldKey, c.Old)
	}
	return next, nil
}

// mustWithhold reports whether a dead letter has its message from before its pipeline excluded columns.
func (b *batch) mustWithhold(letter value.Row) bool {
	cells := letter.Cells(nil)
	p := b.catalog.Pipeline(strings.TrimSuffix(cells[letterPipeline].Value(value.Text).Str(), shadowSuffix))
	return p != nil && p.Withholds && cells[letterEncoding].Value(value.Text).Str() != withheld
}

func withoutMessage(letter change.Row) value.Row {
	cells := letter.Old.Cells(nil)
	for at, v := range map[int]value.Value{
		letterKey: {}, letterPayload: {}, letterHeaders: value.FromString(value.JSON, "{}"), letterEncoding: value.NewText(withheld),
	} {
		cells[at] = value.AppendCell(nil, v)
	}
	row := value.StartRow(nil, letter.Table.Version)
	for _, cell := range cells {
		row = append(row, cell...)
	}
	return row
}
