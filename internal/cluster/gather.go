package cluster

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/value"
)

// remoteReader reads the cluster as one store, by scatter-gather. It sees one snapshot
// of each shard, taken when it first asks that shard.
type gatherer struct {
	node    *Node
	catalog *catalog.Catalog
	views   []uint64 // by shard
	spaces  map[kv.Keyspace]*space
	// lastKey and lastRow cache the row that came with the last index entry. A query
	// reads that row next, so this saves a round trip.
	lastKey, lastRow []byte
}

// space is a table or an index of the gateway's catalog.
type space struct {
	table  *catalog.Table
	index  *catalog.Index
	header []byte
	read   Read
}

// newRemoteReader returns a reader, and a function that closes its views.
func (n *Node) gather(c *catalog.Catalog) (kv.Reader, func()) {
	g := &gatherer{node: n, catalog: c, views: make([]uint64, n.cluster.Shards), spaces: map[kv.Keyspace]*space{}}
	return g, func() {
		for shard, view := range g.views {
			if view != 0 {
				go func() { _, _ = n.askSoon(&Request{Shard: shard, Close: view}) }() // if this fails, the view expires
			}
		}
	}
}

// keyspace returns the table or index that a key belongs to, which must be in the catalog.
func (g *gatherer) space(key []byte) *space {
	id, _ := kv.Cut(key)
	for i := 0; g.spaces[id] == nil; i++ {
		t := g.catalog.Tables[i]
		for _, index := range append(slices.Clip(t.Indexes), nil) { // nil stands for the table itself
			if spaceOf(t, index) != id {
				continue
			}
			s := &space{table: t, index: index, header: id.Append(nil), read: Read{Table: t.Name, Shape: shapeOf(t, index)}}
			g.spaces[id] = s
			if index != nil {
				s.read.Index = index.Name
			}
		}
	}
	return g.spaces[id]
}

func (g *gatherer) fetch(shard int, r Read) (Page, error) {
	r.View = g.views[shard]
	resp, err := g.node.askSoon(&Request{Shard: shard, Read: &r})
	if err != nil {
		return Page{}, err
	}
	g.views[shard] = resp.Page.View
	return resp.Page, nil
}

// unpack returns an entry as the gateway's own store would hold it.
func (g *gatherer) unpack(s *space, e Entry) (key, val []byte) {
	key = slices.Concat(s.header, e.Key)
	row := append(value.StartRow(make([]byte, 0, len(e.Row)+binary.MaxVarintLen32), s.table.Version), e.Row...)
	if s.index == nil {
		return key, row
	}
	g.lastKey = s.table.AppendEntryTarget(nil, s.index, key, e.Value)
	g.lastRow = row
	if len(e.Row) == 0 {
		g.lastRow = nil
	}
	return key, append([]byte{}, e.Value...)
}

// Get asks the shard that owns the key. If the key does not determine the shard, it
// asks them all. A row that is found then stands even if other shards fail, unless
// the table's rows can move between shards.
func (g *gatherer) Get(key []byte) ([]byte, error) {
	if bytes.Equal(key, g.lastKey) {
		return g.lastRow, nil
	}
	s := g.space(key)
	r := s.read
	pages := make([]Page, len(g.views))
	r.Low = key[len(s.header):]
	var err error
	if t := s.table; s.index == nil && t.Hashed() && !t.Moves() {
		pages[0], err = g.fetch(t.ShardOfKey(key, len(g.views)), r)
	} else {
		errs := g.node.everyShard(func(shard int) (err error) {
			pages[shard], err = g.fetch(shard, r)
			return err
		})
		err = cmp.Or(errs...)
	}
	for _, page := range pages {
		if len(page.Entries) > 0 && (err == nil || !s.table.Moves()) {
			_, val := g.unpack(s, page.Entries[0])
			return val, nil
		}
	}
	return nil, err
}

// A scan's pages start small and grow, since a LIMIT may stop it early.
const (
	firstPage = 32
	lastPage  = 8192
)

// Scan merges the shards' keys. It visits none before every shard has answered.
func (g *gatherer) Scan(span kv.Range, visit func(key, value []byte) error) error {
	if bytes.Compare(span.Low, span.High) >= 0 {
		return nil
	}
	s := g.space(span.Low)
	first := s.read
	first.Low = span.Low[len(s.header):]
	first.Reverse = span.Reverse
	first.Limit = firstPage
	if bytes.HasPrefix(span.High, s.header) {
		first.High = span.High[len(s.header):]
	}
	if f := span.Filter; f != nil {
		first.Filtered = true
		first.Filter = [2]uint64{f.Low, f.High}
	}
	reads := slices.Repeat([]Read{first}, len(g.views))
	pages := make([]Page, len(g.views))
	fetch := func(shard int) (err error) {
		pages[shard], err = g.fetch(shard, reads[shard])
		return err
	}
	errs := g.node.everyShard(fetch)
	if err := cmp.Or(errs...); err != nil {
		return err
	}
	var last []byte
	for {
		collectBlockCounts(pages, span.Filter)
		next := nextPage(pages, span.Reverse)
		if next < 0 {
			return nil
		}
		page := &pages[next]
		r := &reads[next]
		e := page.Entries[0]
		page.Entries = page.Entries[1:]
		if !bytes.Equal(e.Key, last) { // a row that is moving may be on two shards
			if err := visit(g.unpack(s, e)); err != nil {
				return err
			}
		}
		last = e.Key
		if len(page.Entries) > 0 || !page.More {
			continue
		}
		r.Limit = min(4*r.Limit, lastPage)
		if span.Reverse {
			r.High = e.Key
		} else {
			r.Low = value.PrefixEnd(e.Key)
		}
		if err := fetch(next); err != nil {
			return err
		}
	}
}

// collectBlockCounts moves the pages' block counts to the scan's filter, if it has one.
func collectBlockCounts(pages []Page, filter *kv.Filter) {
	if filter == nil {
		return
	}
	for i := range pages {
		filter.Blocks.Read += pages[i].Blocks.Read
		filter.Blocks.Skipped += pages[i].Blocks.Skipped
		pages[i].Blocks = kv.Blocks{}
	}
}

// nextPage returns the page whose first key comes next in the scan, or -1 if all are empty.
func nextPage(pages []Page, reverse bool) int {
	next := -1
	for i := range pages {
		if len(pages[i].Entries) == 0 {
			continue
		}
		if next < 0 {
			next = i
			continue
		}
		less := bytes.Compare(pages[i].Entries[0].Key, pages[next].Entries[0].Key) < 0
		if less != reverse {
			next = i
		}
	}
	return next
}
