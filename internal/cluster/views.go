package cluster

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// Read asks for keys of a table or an index. Each shard numbers its tables and their
// layouts in its own way, so keys travel without their keyspace and rows without their version.
type Read struct {
	// View is zero to open one.
	View uint64
	// Index is empty for the table itself. Shape is the caller's shapeOf them, which
	// must equal the owner's.
	Table, Index string
	Shape        uint64
	// With no Limit, Low is the one key that is wanted. An empty High is the end.
	Low, High []byte
	Reverse   bool
	Limit     int
	// Filter is that of a kv.Range, if Filtered.
	Filtered bool
	Filter   [2]uint64
}

// Page is what a Read found.
type Page struct {
	View    uint64
	Entries []Entry
	More    bool
	Blocks  kv.Blocks
}

// Entry is a key and its value. For a table the value is in Row, and an index has there the row that it leads to.
type Entry struct{ Key, Value, Row []byte }

const pageBytes = 1 << 20

// shapeOf hashes all that two shards' catalogs must agree on to read each other's keys and rows.
func shapeOf(t *catalog.Table, index *catalog.Index) uint64 {
	b := fmt.Append(nil, t.Key, t.Placement)
	for at, c := range t.Columns {
		b = fmt.Appendf(b, "%q%s%t", c.Name, c.Type, t.Filter != nil && *t.Filter == at)
	}
	if index != nil {
		b = fmt.Append(b, index.Columns, index.Unique)
	}
	return xxhash.Sum64(b)
}

// view is one state of a shard, which a query reads over many requests.
type view struct {
	mu      sync.Mutex
	rows    kv.Reader // nil once it is closed
	catalog *catalog.Catalog
	done    func() error
	expiry  *time.Timer
}

// viewIdle is how long an unused view is kept, in case its caller died without closing it.
const viewIdle = 10 * time.Minute

// views holds a shard's open views by ID.
type views struct{ byID sync.Map }

var errViewGone = errors.New("it has moved, or the query has been idle for too long")

func (all *views) close(id uint64) {
	if found, ok := all.byID.LoadAndDelete(id); ok {
		v := found.(*view)
		v.mu.Lock()
		defer v.mu.Unlock()
		v.expiry.Stop()
		_ = v.done() // a read has reported any error
		v.rows = nil
	}
}

func (all *views) closeAll() {
	for id := range all.byID.Range {
		all.close(id.(uint64))
	}
}

// read serves a Read, and opens a view for it if it names none.
func (s *openShard) read(r *Read) (page Page, err error) {
	page.View = r.View
	if page.View == 0 {
		v := new(view)
		id := rand.Uint64() | 1 // never zero, which asks for a new view
		if v.rows, v.catalog, v.done, err = s.shard.Snapshot(); err != nil {
			return page, err
		}
		v.expiry = time.AfterFunc(viewIdle, func() {
			// If the shard has closed, so have its views.
			_ = s.use(func(*openShard) error {
				s.views.close(id)
				return nil
			})
		})
		s.views.byID.Store(id, v)
		page.View = id
	}
	found, ok := s.views.byID.Load(page.View)
	if !ok {
		return page, errViewGone
	}
	err = found.(*view).read(r, &page)
	if err != nil && r.View == 0 {
		s.views.close(page.View)
	}
	return page, err
}

func (v *view) read(r *Read, page *Page) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.rows == nil {
		return errViewGone
	}
	v.expiry.Reset(viewIdle)
	t, index, err := v.find(r)
	if err != nil {
		return err
	}
	header := slices.Clip(keyspaceOf(t, index).Append(nil))
	size := 0
	add := func(key, val []byte) (err error) {
		page.More = len(page.Entries) == max(r.Limit, 1) || size >= pageBytes
		if page.More {
			return kv.ErrStop
		}
		e := Entry{Key: slices.Clone(key[len(header):])}
		row := value.Row(val)
		if index == nil {
			row = t.Current(row)
		} else {
			e.Value = slices.Clone(val)
			row, err = t.Get(v.rows, t.AppendEntryTarget(nil, index, key, val))
		}
		if row != nil {
			e.Row = slices.Clone(row[len(value.StartRow(nil, t.Version)):])
		}
		page.Entries = append(page.Entries, e)
		size += len(e.Key) + len(e.Row)
		return err
	}
	span := kv.Prefix(header)
	span.Low = slices.Concat(header, r.Low)
	span.Reverse = r.Reverse
	if r.Limit == 0 {
		val, err := v.rows.Get(span.Low)
		if val == nil || err != nil {
			return err
		}
		return add(span.Low, val)
	}
	if len(r.High) > 0 {
		span.High = slices.Concat(header, r.High)
	}
	if r.Filtered {
		span.Filter = &kv.Filter{Low: r.Filter[0], High: r.Filter[1], Blocks: &page.Blocks}
	}
	return kv.IgnoreStop(v.rows.Scan(span, add))
}

func keyspaceOf(t *catalog.Table, index *catalog.Index) kv.Keyspace {
	if index != nil {
		return index.Keyspace()
	}
	return t.Keyspace()
}

func (v *view) find(r *Read) (t *catalog.Table, index *catalog.Index, err error) {
	t = v.catalog.Table(r.Table)
	if t != nil && r.Index != "" {
		if i := slices.IndexFunc(t.Indexes, func(x *catalog.Index) bool { return x.Name == r.Index }); i >= 0 {
			index = t.Indexes[i]
		}
	}
	switch {
	case t == nil || r.Index != "" && index == nil || shapeOf(t, index) != r.Shape:
		return nil, nil, sqlerr.New(sqlerr.NotReady, "shard %d has table %q in another form than this daemon; give every daemon the same configuration, and reload", v.catalog.Shard, r.Table)
	case t.Backfilling() || index != nil && index.Backfilling:
		return nil, nil, sqlerr.New(sqlerr.NotReady, "on shard %d, %s is still being backfilled", v.catalog.Shard, catalog.Backfill{Table: t, Index: index})
	}
	return t, index, nil
}
