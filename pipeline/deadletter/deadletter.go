// Package deadletter reads and writes the rows of _dead_letters, the events that a pipeline has set aside.
package deadletter

import (
	"bytes"
	"errors"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/value"
)

// The columns of the table.
const (
	columnPipeline = iota
	columnTopic
	columnPartition
	columnOffset
	columnError
	columnKey
	columnHeaders
	columnPayload
	columnEncoding
	columnID
)

// ShadowSuffix follows a pipeline's name in the dead letters of its rebuild.
const ShadowSuffix = " (rebuild)"

// Letter is a dead letter without its message.
type Letter struct {
	ID        int64  `json:"id"`
	Pipeline  string `json:"pipeline"`
	Topic     string `json:"topic"`
	Partition int32  `json:"partition"`
	Offset    int64  `json:"offset"`
	Error     string `json:"error"`
}

// Origin returns where the letter's message was read.
func (l *Letter) Origin() change.Origin {
	return change.Origin{Topic: l.Topic, Partition: l.Partition, Offset: l.Offset}
}

// Skipped reports whether the operator set the letter's message aside.
func (l *Letter) Skipped() bool { return strings.Contains(l.Error, skippedText) }

// Insert returns the change that stores a letter with its message. With nil the message is withheld.
func (l *Letter) Insert(c *catalog.Catalog, m *change.Message) *change.Row {
	t := c.Table(catalog.DeadLetters)
	stored := encodeMessage(m)
	row := value.Row(value.AppendRow(nil, t.Version, []value.Value{
		columnPipeline:  value.NewText(l.Pipeline),
		columnTopic:     value.NewText(l.Topic),
		columnPartition: value.NewInt(int64(l.Partition)),
		columnOffset:    value.NewInt(l.Offset),
		columnError:     value.NewText(l.Error),
		columnKey:       stored.key,
		columnHeaders:   stored.headers,
		columnPayload:   stored.payload,
		columnEncoding:  stored.encoding,
		columnID:        value.NewInt(l.ID),
	}))
	return &change.Row{Table: t, New: row, NewKey: t.AppendKey(nil, row.Cells(nil))}
}

// Filter chooses dead letters: those of a pipeline unless that is empty, and those with the IDs unless there are none.
type Filter struct {
	Pipeline string
	IDs      []int64
	// Last, unless zero, leaves out those that came after the one with this ID.
	Last int64
}

func (f Filter) matches(l *Letter) bool {
	return (f.Pipeline == "" || l.Pipeline == f.Pipeline) &&
		(len(f.IDs) == 0 || slices.Contains(f.IDs, l.ID)) &&
		(f.Last == 0 || l.ID <= f.Last)
}

// Stored is a letter with its row.
type Stored struct {
	Letter
	Table *catalog.Table
	Key   []byte
	Row   value.Row
}

// Each visits the letters that a filter chooses, oldest first. Key and Row are valid only during the visit.
func Each(in kv.Reader, c *catalog.Catalog, which Filter, visit func(*Stored) error) error {
	t := c.Table(catalog.DeadLetters)
	if t == nil {
		return nil
	}
	return in.Scan(t.Keyspace().Range(), func(key, row []byte) error {
		s := Read(t, key, t.Current(row))
		if !which.matches(&s.Letter) {
			return nil
		}
		return visit(s)
	})
}

// Read returns the letter of a row in the table's present layout. It shares the memory of key and row.
func Read(t *catalog.Table, key []byte, row value.Row) *Stored {
	cells := row.Cells(nil)
	text := func(at int) string { return strings.Clone(cells[at].Value(value.Text).Str()) }
	number := func(at int) int64 { return cells[at].Value(value.Int).Int() }
	return &Stored{
		Letter: Letter{
			ID:        number(columnID),
			Pipeline:  text(columnPipeline),
			Topic:     text(columnTopic),
			Partition: int32(number(columnPartition)),
			Offset:    number(columnOffset),
			Error:     text(columnError),
		},
		Table: t, Key: key, Row: row,
	}
}

// Clone returns a copy that outlasts a visit.
func (s *Stored) Clone() *Stored {
	return &Stored{Letter: s.Letter, Table: s.Table, Key: bytes.Clone(s.Key), Row: bytes.Clone(s.Row)}
}

// Delete returns the change that deletes the letter.
func (s *Stored) Delete() *change.Row { return &change.Row{Table: s.Table, OldKey: s.Key, Old: s.Row} }

// SetError returns the change that gives the letter another error.
func (s *Stored) SetError(text string) *change.Row { return s.update(columnError, text) }

// SetPipeline returns the change that gives the letter to another pipeline.
func (s *Stored) SetPipeline(name string) *change.Row { return s.update(columnPipeline, name) }

func (s *Stored) update(column int, text string) *change.Row {
	c := s.Delete()
	c.NewKey = s.Key
	c.New = s.rowWith(map[int]value.Value{column: value.NewText(text)})
	return c
}

func (s *Stored) rowWith(values map[int]value.Value) value.Row {
	row := value.StartRow(nil, s.Table.Version)
	for at, cell := range s.Row.Cells(nil) {
		if v, replaced := values[at]; replaced {
			cell = value.AppendCell(nil, v)
		}
		row = append(row, cell...)
	}
	return row
}

const skippedText = "skipped by the operator"

type skippedError struct{ cause error }

func (e skippedError) Error() string {
	if e.cause == nil {
		return skippedText
	}
	return skippedText + ": " + e.cause.Error()
}

// Skip returns the error of a message that the operator has set aside. cause is the message's own error, or nil.
func Skip(cause error) error { return skippedError{cause} }

// IsSkip reports whether an error is from Skip.
func IsSkip(err error) bool { return errors.As(err, new(skippedError)) }
