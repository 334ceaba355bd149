package postgres

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/sink/outbound"
)

// maxPrepared bounds the statements that the server keeps, as each set of changed columns has its own.
const maxPrepared = 256

const uniqueViolation = "23505"

// writer sends each page in one round trip. Values go as text, which the server reads by its columns' own types.
type writer struct {
	*sink
	snapshot bool
	changes  int64
}

func (w *writer) Store(ctx context.Context, page []outbound.Change) error {
	w.changes += int64(len(page))
	return w.call(ctx, "write", func(ctx context.Context) error {
		if w.snapshot {
			return w.copy(ctx, page)
		}
		return w.apply(ctx, page)
	})
}

func (w *writer) Finish(context.Context) (outbound.Fragment, error) {
	return outbound.Fragment{Changes: w.changes}, nil
}

// text returns nil for NULL.
func (w *writer) text(row []value.Value, at int) ([]byte, error) {
	if row[at].IsNull() {
		return nil, nil
	}
	v, err := w.storable(at, row[at])
	return appendText([]byte{}, v), err
}

func appendText(dst []byte, v value.Value) []byte {
	switch v.Kind() {
	case value.Array:
		return value.AppendComposite(dst, v, appendText)
	case value.Bytes:
		return hex.AppendEncode(append(dst, `\x`...), []byte(v.Str()))
	}
	return value.AppendText(dst, v)
}

// escapedNULs replaces NUL in the text of JSON. It matches escaped backslashes too, so that none is taken for the start of an escape.
var escapedNULs = strings.NewReplacer(`\\`, `\\`, `\u0000`, `\ufffd`)

// storable returns a value as a column of the destination can hold it, or why it cannot.
func (w *writer) storable(at int, v value.Value) (value.Value, error) {
	withoutNULs := v.Str()
	switch {
	case v.Kind() == value.Array:
		return v.MapElements(func(element value.Value) (value.Value, error) { return w.storable(at, element) })
	case w.rounds(at, v):
		return v, fmt.Errorf("column %q has a time that its type in PostgreSQL would round; raise the precision there to 6", w.table.Columns[at].Name)
	case v.Kind() == value.Text:
		withoutNULs = strings.ReplaceAll(withoutNULs, "\x00", "\uFFFD")
	case v.Kind() == value.JSON && w.isJSONB[at] && strings.Contains(withoutNULs, `\u0000`):
		withoutNULs = escapedNULs.Replace(withoutNULs)
	}
	switch {
	case withoutNULs == v.Str():
		return v, nil
	case w.ReplaceNUL:
		return value.FromString(v.Kind(), withoutNULs), nil
	}
	return v, fmt.Errorf("column %q has text with a NUL character, which PostgreSQL cannot hold; set on_nul = \"replace\", or mend the row and run %s", w.table.Columns[at].Name, w.resetCommand())
}

// rounds reports whether PostgreSQL would drop digits of a time, which it does with no error.
func (w *writer) rounds(at int, v value.Value) bool {
	switch v.Kind() {
	case value.Interval:
		resolution, limited := w.resolution[at]
		_, _, micros := v.Interval()
		return limited && micros%resolution != 0
	case value.Time, value.Timestamp, value.TimestampTZ:
		resolution, limited := w.resolution[at]
		return limited && v.Int()%resolution != 0 && v.Int() != value.Infinity && v.Int() != -value.Infinity
	}
	return false
}

func (w *writer) resetCommand() string { return "`ingestd sink reset " + strconv.Quote(w.name) + "`" }

var copyEscapes = strings.NewReplacer(`\`, `\\`, "\n", `\n`, "\r", `\r`, "\t", `\t`)

func (w *writer) copy(ctx context.Context, page []outbound.Change) error {
	var rows bytes.Buffer
	for _, c := range page {
		for at := range c.New {
			text, err := w.text(c.New, at)
			if err != nil {
				return err
			}
			if at > 0 {
				rows.WriteByte('\t')
			}
			if text == nil {
				rows.WriteString(`\N`)
			}
			rows.WriteString(copyEscapes.Replace(value.View(text)))
		}
		rows.WriteByte('\n')
	}
	_, err := w.conn.PgConn().CopyFrom(ctx, &rows, fmt.Sprintf("COPY %s (%s) FROM STDIN", w.target, strings.Join(w.columns, ", ")))
	return withoutValues(err)
}

func (w *writer) apply(ctx context.Context, page []outbound.Change) error {
	var batch pgconn.Batch
	conn := w.conn.PgConn()
	for i := range page {
		sql, params, err := w.statement(&page[i])
		if err != nil {
			return err
		}
		name := w.prepared[sql]
		if name == "" && len(w.prepared) < maxPrepared {
			name = "ingestd_" + strconv.Itoa(len(w.prepared))
			if _, err := conn.Prepare(ctx, name, sql, nil); err != nil {
				return err
			}
			w.prepared[sql] = name
		}
		if name != "" {
			batch.ExecPrepared(name, params, nil, nil)
		} else {
			batch.ExecParams(sql, params, nil, nil, nil)
		}
	}
	results, err := conn.ExecBatch(ctx, &batch).ReadAll()
	for i, result := range results {
		if result.Err == nil && result.CommandTag.RowsAffected() != 1 {
			return fmt.Errorf("the row to %s is missing, so something else has changed the table; %s replaces its rows", page[i].Op, w.resetCommand())
		}
	}
	if e, ok := errors.AsType[*pgconn.PgError](err); ok && e.Code == uniqueViolation {
		return fmt.Errorf("a row is already there, by constraint %q; if something else has changed the table, %s replaces its rows", e.ConstraintName, w.resetCommand())
	}
	return withoutValues(err)
}

func (w *writer) statement(c *outbound.Change) (sql string, params [][]byte, err error) {
	// list binds columns of a row, and joins their parameters, each behind its name if named.
	list := func(row []value.Value, columns []int, named bool, separator string) string {
		var b strings.Builder
		for i, at := range columns {
			text, textErr := w.text(row, at)
			params = append(params, text)
			if err == nil {
				err = textErr
			}
			if i > 0 {
				b.WriteString(separator)
			}
			if named {
				b.WriteString(w.columns[at] + " = ")
			}
			b.WriteString("$" + strconv.Itoa(len(params)))
		}
		return b.String()
	}
	switch c.Op {
	case change.Insert:
		sql = "INSERT INTO " + w.target + " (" + strings.Join(w.columns, ", ") + ") VALUES (" + list(c.New, w.table.All(), false, ", ") + ")"
	case change.Delete:
		sql = "DELETE FROM " + w.target + " WHERE " + list(c.Old, w.table.Key, true, " AND ")
	case change.Update:
		changed := c.Changed(nil)
		if changed == nil { // it is still a change, for a trigger to see
			changed = w.table.Key[:1]
		}
		sql = "UPDATE " + w.target + " SET " + list(c.New, changed, true, ", ") + " WHERE " + list(c.Old, w.table.Key, true, " AND ")
	}
	return sql, params, err
}
