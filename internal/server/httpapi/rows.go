package httpapi

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strconv"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/jsonrow"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

const (
	defaultLimit = 100
	maxLimit     = 10_000
)

func (c *call) row() error {
	w, err := c.walk()
	if err != nil {
		return err
	}
	if len(w.fixed) != len(w.order) {
		return invalid("give key once for each column of the primary key, in its order: %q", w.table.Names(w.table.Key))
	}
	keys := jsonrow.New(catalog.Names(w.table.Visible()))
	if err := c.read(w, nil, 1, func(row []value.Value) error { return c.addRow(keys, row) }); err != nil {
		return err
	}
	if len(c.body) == 0 {
		return newProblem(http.StatusNotFound, noData, "table %q has no row with this key", w.table.Name)
	}
	c.end("")
	return nil
}

func (c *call) rows() error {
	w, err := c.walk()
	if err != nil {
		return err
	}
	limit, err := strconv.Atoi(cmp.Or(c.query.Get("limit"), strconv.Itoa(defaultLimit)))
	if err != nil || limit < 1 || limit > maxLimit {
		return invalid("limit must be a number from 1 to %d", maxLimit)
	}
	stretches := w.start()
	if cursor := c.query.Get("cursor"); cursor != "" {
		last, err := w.readCursor(cursor)
		if err != nil {
			return err
		}
		stretches = w.after(last)
	}
	c.body = append(c.body, `{"rows":[`...)
	keys := jsonrow.New(catalog.Names(w.table.Visible()))
	seen := 0
	cursor := ""
	for _, stretch := range stretches {
		// One row more than the page says whether there is another.
		err := c.read(w, stretch, limit+1-seen, func(row []value.Value) error {
			seen++
			if seen > limit {
				return nil
			}
			if seen == limit {
				cursor = w.cursor(row[len(keys):])
			}
			return c.addRow(keys, row)
		})
		if err != nil {
			return err
		}
		if seen > limit {
			return c.endJSON(`],"next":`, cursor, "}")
		}
	}
	c.end(`],"next":null}`)
	return nil
}

var bounds = []struct{ parameter, operator string }{{"gt", ">"}, {"gte", ">="}, {"lt", "<"}, {"lte", "<="}}

// parseScan reads from the request which rows are wanted, and in what order.
func (c *call) walk() (*walk, error) {
	in := c.Database.Catalog()
	t := in.Table(c.request.PathValue("table"))
	if t == nil {
		return nil, c.unknownTable()
	}
	w := &walk{catalog: in, table: t, order: t.Key}
	own := t.Key
	if c.query.Has("index") {
		index, err := findIndex(t, c.query.Get("index"))
		if err != nil {
			return nil, err
		}
		w.indexed = true
		w.order = slices.Concat(index.Columns, t.Key)
		own = index.Columns
	}
	order := cmp.Or(c.query.Get("order"), "asc")
	w.descending = order == "desc"
	if !w.descending && order != "asc" {
		return nil, invalid("order must be asc or desc")
	}
	test := func(parameter, operator, text string) (condition, error) {
		if len(w.fixed) == len(own) {
			return condition{}, invalid("no column is left for %s: each value of key takes one of %q", parameter, t.Names(own))
		}
		at := own[len(w.fixed)]
		v, err := value.Parse(w.typeOf(at), text)
		if err != nil {
			return condition{}, fmt.Errorf("%s, for column %q: %w", parameter, t.Columns[at].Name, err)
		}
		return condition{at, operator, v}, nil
	}
	for _, text := range c.query["key"] {
		equal, err := test("key", "=", text)
		if err != nil {
			return nil, err
		}
		w.fixed = append(w.fixed, equal)
	}
	for _, b := range bounds {
		for _, text := range c.query[b.parameter] {
			bound, err := test(b.parameter, b.operator, text)
			if err != nil {
				return nil, err
			}
			w.bounds = append(w.bounds, bound)
		}
	}
	return w, nil
}

func findIndex(t *catalog.Table, name string) (*catalog.Index, error) {
	var names []string
	for _, index := range t.Indexes {
		names = append(names, index.Name)
		switch {
		case index.Name != name:
		case index.Backfilling:
			return nil, sqlerr.New(sqlerr.NotReady, "index %q is still being filled", name)
		default:
			return index, nil
		}
	}
	return nil, unknown(http.StatusNotFound, sqlerr.UndefinedObject, "index", name, names)
}

// read gives each row of a stretch, as its visible columns and then those of the order.
func (c *call) read(w *walk, s stretch, limit int, each func([]value.Value) error) error {
	sql, types, params := w.query(s, limit)
	p, err := c.statements.prepare(c.Database, w.catalog, sql, types)
	if err != nil {
		return err
	}
	return c.Database.Run(c.ctx, p, params, &results{row: each})
}
