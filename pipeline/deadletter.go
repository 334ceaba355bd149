package pipeline

import (
	"context"
	"encoding/base64"
	"errors"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/format/jsonscan"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/value"
)

// The columns of the dead letters.
const (
	letterPipeline = iota
	letterTopic
	letterPartition
	letterOffset
	letterError
	letterKey
	letterHeaders
	letterPayload
	letterEncoding
	letterID
)

// The encodings of a letter's key, payload and headers' values.
const (
	asText   = "utf8"
	asBase64 = "base64"   // if one of them is not UTF-8
	withheld = "withheld" // they are not stored, as they may hold an excluded column
)

// deadLetter stores the delivery's next message.
func (b *batch) deadLetter(d *delivery, fault error) error {
	f, m, whole := d.feed, &d.messages[d.applied], d.whole[d.applied]
	encoding := asText
	switch {
	case f.config.Mirror.Excludes():
		encoding = withheld
	case !utf8.Valid(whole.Key) || !utf8.Valid(whole.Value) || slices.ContainsFunc(whole.Headers, func(h change.Header) bool { return !utf8.Valid(h.Value) }):
		encoding = asBase64
	}
	text := func(raw []byte) value.Value {
		switch {
		case raw == nil:
			return value.Value{}
		case encoding == asBase64:
			return value.NewText(base64.StdEncoding.EncodeToString(raw))
		}
		return value.NewText(value.View(raw))
	}
	headers := []byte{'{'}
	for i, h := range whole.Headers {
		if i > 0 {
			headers = append(headers, ',')
		}
		headers = value.AppendJSON(append(value.AppendQuoted(headers, strings.ToValidUTF8(h.Name, "\ufffd")), ':'), text(h.Value))
	}

	t, name := b.catalog.Table(catalog.DeadLetters), f.config.Name
	if f.until != nil {
		name += shadowSuffix
	}
	topic, reason := d.names[m.topic], m.describe(fault)
	row := value.Row(value.AppendRow(nil, t.Version, []value.Value{
		value.NewText(name), value.NewText(topic), value.NewInt(int64(d.end.ID)), value.NewInt(m.offset), value.NewText(reason),
		text(whole.Key), value.FromString(value.JSON, string(append(headers, '}'))), text(whole.Value), value.NewText(encoding),
		value.NewInt(b.nextRowID()),
	}))
	// One line in ten seconds tells of them, and the progress lines count the rest.
	if now := b.shard.opts.Now(); now.Sub(f.warnedAt) >= progressEvery {
		f.warnedAt = now
		partition, offset := d.end.ID, m.offset
		b.afterLanding(func() {
			f.log.Warn("an event became a dead letter", "event", "dead_letter", "topic", topic, "partition", partition, "offset", offset, "error", reason)
		})
	}
	return b.Apply(&change.Row{Table: t, New: row, NewKey: t.AppendKey(nil, row.Cells(nil))})
}

// overLimit reports whether one more dead letter would pass max_dead_letters, and counts it if not.
func (f *feed) overLimit(fault error) bool {
	if f.config.MaxDeadLetters == 0 || f.until != nil || errors.As(fault, new(skipped)) {
		return false
	}
	now := f.shard.opts.Now()
	old, _ := slices.BinarySearchFunc(f.lettersAt, now.Add(-f.config.MaxDeadLettersWithin), time.Time.Compare)
	if f.lettersAt = f.lettersAt[old:]; len(f.lettersAt) >= f.config.MaxDeadLetters {
		return true
	}
	f.lettersAt = append(f.lettersAt, now)
	return false
}

// DeadLetter is a row of _dead_letters, without its message.
type DeadLetter struct {
	ID        int64  `json:"id"`
	Pipeline  string `json:"pipeline"`
	Topic     string `json:"topic"`
	Partition int32  `json:"partition"`
	Offset    int64  `json:"offset"`
	Error     string `json:"error"`
}

func (l *DeadLetter) origin() change.Origin {
	return change.Origin{Topic: l.Topic, Partition: l.Partition, Offset: l.Offset}
}

// setAside reports whether the operator skipped its event.
func (l *DeadLetter) setAside() bool { return strings.Contains(l.Error, skippedText) }

// eachLetter visits the dead letters, oldest first, each with the change that deletes it. That is valid only during the visit.
func eachLetter(in kv.Reader, c *catalog.Catalog, visit func(*DeadLetter, change.Row) error) error {
	t := c.Table(catalog.DeadLetters)
	if t == nil {
		return nil
	}
	return in.Scan(t.Keyspace().Range(), func(key, row []byte) error {
		row = t.Current(row)
		cells := value.Row(row).Cells(nil)
		text := func(at int) string { return strings.Clone(cells[at].Value(value.Text).Str()) }
		number := func(at int) int64 { return cells[at].Value(value.Int).Int() }
		return visit(&DeadLetter{
			ID: number(letterID), Pipeline: text(letterPipeline), Topic: text(letterTopic),
			Partition: int32(number(letterPartition)), Offset: number(letterOffset), Error: text(letterError),
		}, change.Row{Table: t, OldKey: key, Old: row})
	})
}

// storedMessage returns the message that a letter's row holds, or nil if it is withheld.
func storedMessage(l *DeadLetter, row value.Row) (m *change.Message, err error) {
	cells := row.Cells(nil)
	encoding := cells[letterEncoding].Value(value.Text).Str()
	if encoding == withheld {
		return nil, nil
	}
	raw := func(v value.Value) []byte {
		if v.IsNull() {
			return nil
		}
		if encoding != asBase64 {
			return append([]byte{}, v.Str()...)
		}
		b, failure := base64.StdEncoding.DecodeString(v.Str())
		err = errors.Join(err, failure)
		return b
	}
	m = &change.Message{Topic: l.Topic, Offset: l.Offset, Key: raw(cells[letterKey].Value(value.Text)), Value: raw(cells[letterPayload].Value(value.Text))}
	for name, v := range (jsonscan.Value{Raw: []byte(cells[letterHeaders].Value(value.JSON).Str())}).Members() {
		h := change.Header{Name: string(name.Str())}
		if v.Kind() != jsonscan.Null {
			h.Value = raw(value.NewText(string(v.Str())))
		}
		m.Headers = append(m.Headers, h)
	}
	return m, err
}

// Letters chooses dead letters: those of a pipeline unless that is empty, and those with the IDs unless there are none.
type Letters struct {
	Pipeline string
	IDs      []int64
	// Last, unless zero, leaves out those that came after the one with this ID.
	Last int64
}

func (which Letters) has(l *DeadLetter) bool {
	return (which.Pipeline == "" || l.Pipeline == which.Pipeline) && (len(which.IDs) == 0 || slices.Contains(which.IDs, l.ID)) &&
		(which.Last == 0 || l.ID <= which.Last)
}

// DeadLetters visits dead letters, oldest first.
func (s *Shard) DeadLetters(which Letters, visit func(*DeadLetter) error) error {
	return s.read(func(v *view) error {
		return eachLetter(v, v.catalog, func(l *DeadLetter, _ change.Row) error {
			if !which.has(l) {
				return nil
			}
			return visit(l)
		})
	})
}

// DropDeadLetters deletes dead letters, and returns how many.
func (s *Shard) DropDeadLetters(ctx context.Context, which Letters) (int64, error) {
	p := &purge{shard: s, doomed: func(*batch, *catalog.Table, []byte, value.Row) (bool, error) { return true, nil }}
	err := s.read(func(v *view) error {
		return eachLetter(v, v.catalog, func(l *DeadLetter, row change.Row) error {
			if p.table = row.Table.ID; !which.has(l) {
				return nil
			}
			return p.add(ctx, row.OldKey)
		})
	})
	if err == nil {
		err = p.flush(ctx)
	}
	if err != nil {
		return 0, err
	}
	return p.deleted, nil
}

// amendLetter returns the change that sets a text column of the letter that gone deletes.
func amendLetter(gone change.Row, column int, text string) *change.Row {
	cells := gone.Old.Cells(nil)
	cells[column] = value.AppendCell(nil, value.NewText(text))
	gone.New, gone.NewKey = value.StartRow(nil, gone.Table.Version), gone.OldKey
	for _, cell := range cells {
		gone.New = append(gone.New, cell...)
	}
	return &gone
}
