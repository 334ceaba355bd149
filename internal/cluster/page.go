package cluster

import (
	"slices"
	"time"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/value"
)

// Page is what a Read found.
type Page struct {
	View    uint64
	Entries []Entry
	// Groups stands in the place of Entries if the task aggregates.
	Groups [][]byte
	// More says that the range goes on after Last, the last key that was read. A task may have left the page empty.
	More   bool
	Last   []byte
	Blocks kv.Blocks
}

// Entry is a key and its value. For a table the value is in Row, and an index has there the row that it leads to.
type Entry struct{ Key, Value, Row []byte }

// A page ends when it has pageBytes of entries, or when so much has been read for it, or in time for its caller's timeout.
const (
	pageBytes     = 1 << 20
	pageReadBytes = 4 << 20
	pageTime      = answerTimeout / 5
)

// pager fills a Page.
type pager struct {
	*Read
	page   *Page
	store  kv.Reader
	table  *catalog.Table
	index  *catalog.Index
	header []byte

	// val and row are those of the key in page.Last.
	val []byte
	row value.Row

	sent, read, keys int
	began            time.Time
}

func (p *pager) fill(env exec.Env) error {
	p.began = time.Now()
	if p.Task == nil {
		return p.rows(func(value.Row) error { return p.addEntry(nil) })
	}
	if !p.Task.Fragment.Aggregates {
		return p.Task.Run(env, p.table, p.rows, p.addEntry)
	}
	return p.Task.Run(env, p.table, p.rows, func(group []byte) error {
		p.page.Groups = append(p.page.Groups, group)
		return nil
	})
}

// addEntry adds the current key.
func (p *pager) addEntry([]byte) error {
	e := Entry{Key: slices.Clone(p.page.Last)}
	if p.index != nil {
		e.Value = slices.Clone(p.val)
	}
	e.Row = slices.Clone(p.row[len(value.StartRow(nil, p.table.Version)):])
	p.page.Entries = append(p.page.Entries, e)
	p.sent += len(e.Key) + len(e.Row)
	return nil
}

func (p *pager) isFull() bool {
	const keysPerLook = 64 // at the clock
	return len(p.page.Entries) == max(p.Limit, 1) || p.sent >= pageBytes || p.read >= pageReadBytes ||
		p.keys%keysPerLook == keysPerLook-1 && time.Since(p.began) > pageTime
}

// rows yields the row of each key in the range, until the page is full.
func (p *pager) rows(yield func(value.Row) error) error {
	visit := func(key, val []byte) (err error) {
		if p.page.More = p.isFull(); p.page.More {
			return kv.ErrStop
		}
		if err := p.load(key, val); err != nil {
			return err
		}
		return yield(p.row)
	}
	span := kv.Prefix(p.header)
	span.Low = slices.Concat(p.header, p.Low)
	span.Reverse = p.Reverse
	if p.Limit == 0 {
		val, err := p.store.Get(span.Low)
		if val == nil || err != nil {
			return err
		}
		return visit(span.Low, val)
	}
	if len(p.High) > 0 {
		span.High = slices.Concat(p.header, p.High)
	}
	if p.Filtered {
		span.Filter = &kv.Filter{Low: p.Filter[0], High: p.Filter[1], Blocks: &p.page.Blocks}
	}
	return kv.IgnoreStop(p.store.Scan(span, visit))
}

// load makes a key the current one.
func (p *pager) load(key, val []byte) (err error) {
	p.page.Last = append(p.page.Last[:0], key[len(p.header):]...)
	p.val = val
	if p.index == nil {
		p.row = p.table.Current(val)
	} else if p.row, err = p.table.Get(p.store, p.table.AppendEntryTarget(nil, p.index, key, val)); p.row == nil && err == nil {
		err = exec.ErrEntryWithoutRow(p.table, p.index)
	}
	p.keys++
	p.read += len(key) + len(p.row)
	return err
}
