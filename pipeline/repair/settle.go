package repair

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/suggest"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/internal/apply"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/consume"
	"github.com/ingestd/ingestd/pipeline/internal/maintain"
	"github.com/ingestd/ingestd/pipeline/internal/mirror"
	"github.com/ingestd/ingestd/pipeline/internal/route"
	"github.com/ingestd/ingestd/pipeline/internal/schema"
)

// A withheld column is served again once no row's value is unknown. Its pipeline is stopped for that, since
// an event from before the column that is on its way to the applier would bring an unknown value back.

// Settle says what the rows hold whose values in a withheld column are unknown.
type Settle struct {
	// Without a Column it says that the table's rows are right as they are, whatever drift it has.
	Table, Column string
	// Value is an SQL expression over the row. If it is empty, there must be no such row.
	Value string
	// Withhold instead withholds a column that is served, so that it can take another type or an unknown value.
	Withhold bool
}

// Settle serves a withheld column, and returns how many rows it has given a value.
func (s *Service) Settle(ctx context.Context, request Settle, report Reporter) (rows int64, err error) {
	request.Table = s.engine.Catalog().CurrentName(request.Table)
	switch t := s.engine.Catalog().Table(request.Table); {
	case t == nil:
		return 0, fmt.Errorf("there is no table %q. %s", request.Table, suggest.Name(request.Table, s.engine.Catalog().TableNames()))
	case request.Column == "":
		return 0, s.acceptRows(t)
	case t.Mirror == nil:
		return 0, s.serveDeclared(request)
	case request.Withhold:
		return 0, s.withhold(request)
	}
	t, _, err := withheldColumn(s.engine.Catalog(), request)
	if err != nil {
		return 0, err
	}
	// A value that fails for some row is refused before the pipeline stops and any row has it.
	if rows, err = s.countUnknown(ctx, request, report); err != nil {
		return 0, err
	}
	return rows, s.whileStopped(s.engine.Catalog().PipelineName(t.Mirror.Pipeline), func(p *route.Pipeline) error {
		t, at, err := withheldColumn(s.engine.Catalog(), request)
		if err != nil {
			return err
		}
		initial := catalog.UnknownInitial()
		if request.Value == "" {
			_, err = s.countUnknown(ctx, request, report)
		} else {
			initial, err = maintain.FillUnknown(ctx, s.engine, t, at, request.Value)
		}
		if err != nil {
			return err
		}
		served, err := mirror.Serving(p.Config, s.engine.Catalog(), t, at, initial)
		if err != nil {
			return err
		}
		return s.engine.Do(func(tx *commit.Tx) error { return schema.ReplaceMirrored(tx, p.Whole, served) })
	})
}

func (s *Service) acceptRows(t *catalog.Table) error {
	return s.engine.Do(func(tx *commit.Tx) error {
		if tx.Catalog().DriftOf(t) == nil {
			return fmt.Errorf("table %q is not known to differ from its source; for a withheld column, add --column", t.Name)
		}
		return tx.ChangeCatalog(tx.Catalog().EndDrift(t))
	})
}

// serveDeclared serves a declared column with the values that it has.
func (s *Service) serveDeclared(request Settle) error {
	return s.engine.Do(func(tx *commit.Tx) error {
		t := tx.Catalog().Table(request.Table)
		switch {
		case t == nil || t.Column(request.Column) < 0 || t.Columns[t.Column(request.Column)].Withheld == "":
			return fmt.Errorf("table %q withholds no column %q", request.Table, request.Column)
		case request.Value != "" || request.Withhold:
			return fmt.Errorf("table %q is declared, so its column has no unknown values, only stale ones; settle it with no further flag, and then use UPDATE", t.Name)
		}
		return apply.ServeDeclared(tx, t, t.Column(request.Column))
	})
}

// withhold also starts the pipeline again if another partition has dropped or withheld the column since the halt.
func (s *Service) withhold(request Settle) error {
	t, _, err := mirroredColumn(s.engine.Catalog(), request)
	if err != nil && (t == nil || !t.Mirror.HasHad(request.Column)) {
		return err
	}
	return s.whileStopped(s.engine.Catalog().PipelineName(t.Mirror.Pipeline), func(p *route.Pipeline) error {
		t, at, _ := mirroredColumn(s.engine.Catalog(), request)
		if at < 0 || t.Columns[at].Hidden {
			return nil
		}
		withheld, err := mirror.Withholding(p.Config, s.engine.Catalog(), t, at)
		if err != nil {
			return err
		}
		return s.engine.Do(func(tx *commit.Tx) error { return schema.ReplaceMirrored(tx, p.Whole, withheld) })
	})
}

func withheldColumn(c *catalog.Catalog, request Settle) (*catalog.Table, int, error) {
	t, at, err := mirroredColumn(c, request)
	if err == nil && t.Columns[at].Withheld == "" {
		return nil, 0, fmt.Errorf("column %q of table %q is not withheld", request.Column, t.Name)
	}
	return t, at, err
}

// mirroredColumn returns the table even if it lacks the column.
func mirroredColumn(c *catalog.Catalog, request Settle) (*catalog.Table, int, error) {
	t := c.Table(request.Table)
	if t == nil || t.Mirror == nil {
		return nil, -1, fmt.Errorf("there is no mirrored table %q. %s", request.Table, suggest.Name(request.Table, c.TableNames()))
	}
	at := t.Column(request.Column)
	if at < 0 { // a remedy can be older than a rename
		at = t.Configured(request.Column)
	}
	if at < 0 {
		return t, -1, fmt.Errorf("table %q has no column %q. %s", t.Name, request.Column, suggest.Name(request.Column, catalog.Names(t.Columns)))
	}
	return t, at, nil
}

// countUnknown counts the rows that a request gives a value, and fails if it has none for one of them.
func (s *Service) countUnknown(ctx context.Context, request Settle, report Reporter) (unknown int64, err error) {
	err = s.engine.Read(func(v *commit.View) error {
		t, at, err := withheldColumn(v.Catalog, request)
		if err != nil {
			return err
		}
		var filler *maintain.Filler
		if request.Value != "" {
			if filler, err = maintain.NewFiller(t, at, request.Value); err != nil {
				return err
			}
		}
		sizes, err := checkpoint.Sizes(v)
		if err != nil {
			return err
		}
		var read int64
		var cells []value.Cell
		err = v.Scan(t.Keyspace().Range(), func(_, row []byte) error {
			report("looking for unknown values", read, sizes[t.ID].Rows)
			read++
			cells = t.Current(row).Cells(cells[:0])
			if !cells[at].Unsent() {
				return ctx.Err()
			}
			unknown++
			if filler != nil {
				if _, err := filler.Cell(cells); err != nil {
					return err
				}
			}
			return ctx.Err()
		})
		if err == nil && filler == nil && unknown > 0 {
			return errNeedsValue(t, at, unknown)
		}
		return err
	})
	return unknown, err
}

func errNeedsValue(t *catalog.Table, at int, rows int64) error {
	examples := []string{"NULL", "a constant"}
	for _, c := range t.Columns {
		if c.Replaced {
			examples = append(examples, c.Name)
		}
	}
	return fmt.Errorf("column %q is unknown in %d of the rows of table %q, as %s. Say what they hold with --value, in SQL (%s), "+
		"or have the connector take a snapshot of the table, after which the column is served by itself",
		t.Columns[at].Name, rows, t.Name, t.Columns[at].Withheld, strings.Join(examples, ", or "))
}

const serveRewrittenEvery = 10 * time.Second

// KeepServingRewritten serves each withheld column once all its rows have been written again. It ends with the engine.
func (s *Service) KeepServingRewritten() error {
	ctx := s.engine.Context()
	cursors := searchCursors{}
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(serveRewrittenEvery):
		}
		if err := s.serveRewritten(ctx, cursors, consume.Running); err != nil && ctx.Err() == nil {
			return err
		}
	}
}

// ServeRewritten makes one pass, for the pipelines that have read all of their sources.
func (s *Service) ServeRewritten(ctx context.Context) error {
	return s.serveRewritten(ctx, searchCursors{}, consume.Stopped)
}

// searchCursors has, for each withheld column, the key of a row whose value was unknown at the last search.
// The next goes on from there, so that all searches together read a table about once.
type searchCursors map[columnID][]byte

type columnID struct{ table, column uint32 }

// serveRewritten looks at the tables whose pipelines are in a state. One that is behind may still bring older rows.
func (s *Service) serveRewritten(ctx context.Context, cursors searchCursors, state consume.State) error {
	c, consumers := s.engine.Catalog(), s.consumers.Consumers()
	for _, t := range c.Tables {
		if !slices.ContainsFunc(t.Columns, awaitsRewrite) {
			continue
		}
		if consumer := consumers[c.PipelineName(t.Mirror.Pipeline)]; consumer == nil || consumer.Status().State != state {
			continue
		}
		for _, column := range t.Columns {
			if !awaitsRewrite(column) {
				continue
			}
			found, err := s.findUnknown(ctx, columnID{t.ID, column.ID}, cursors)
			if err != nil {
				return err
			}
			if found {
				continue
			}
			// This fails if an unknown value or a migration has come meanwhile, and then the column stays withheld.
			if _, err := s.Settle(ctx, Settle{Table: t.Name, Column: column.Name}, func(string, int64, int64) {}); err != nil {
				s.engine.Log.Debug("a column stays withheld", "event", "settle_failed", "table", t.Name, "column", column.Name, "error", err)
			}
		}
	}
	return nil
}

// awaitsRewrite reports whether events can still give a withheld column all its values.
func awaitsRewrite(c catalog.Column) bool { return c.Withheld != "" && c.Lineage != "" && !c.Vanished }

// findUnknown reports whether a row from the column's cursor on has an unknown value, and moves the cursor there.
func (s *Service) findUnknown(ctx context.Context, id columnID, cursors searchCursors) (found bool, err error) {
	err = s.engine.Read(func(v *commit.View) error {
		t := v.Catalog.TableOrShadow(id.table)
		if t == nil {
			return nil
		}
		at := slices.IndexFunc(t.Columns, func(c catalog.Column) bool { return c.ID == id.column })
		if at < 0 {
			return nil
		}
		span := t.Keyspace().Range()
		if cursor := cursors[id]; cursor != nil {
			span.Low = cursor
		}
		delete(cursors, id)
		var cells []value.Cell
		return v.Scan(span, func(key, row []byte) error {
			if cells = t.Current(row).Cells(cells[:0]); cells[at].Unsent() {
				cursors[id] = bytes.Clone(key)
				return kv.ErrStop
			}
			return ctx.Err()
		})
	})
	return errors.Is(err, kv.ErrStop), kv.IgnoreStop(err)
}
