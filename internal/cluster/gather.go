package cluster

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/value"
)

// gatherer reads the cluster as one store. It sees one state of each shard, from when it first asks that shard.
type gatherer struct {
	node    *Node
	catalog *catalog.Catalog
	views   []uint64 // by shard
	spaces  map[kv.Keyspace]*space
	// lastKey is that of the row which the last index entry led to, which is what is read next.
	lastKey, lastRow []byte
}

// space is a table or an index of the gateway's catalog.
type space struct {
	table  *catalog.Table
	index  *catalog.Index
	header []byte
	read   Read
}

func (n *Node) gather(c *catalog.Catalog) (kv.Reader, func()) {
	g := &gatherer{node: n, catalog: c, views: make([]uint64, n.cluster.Shards), spaces: map[kv.Keyspace]*space{}}
	return g, func() {
		for shard, view := range g.views {
			if view != 0 {
				go func() { _, _ = n.askSoon(&Request{Shard: shard, Close: view}) }() // or it expires
			}
		}
	}
}

func (g *gatherer) space(key []byte) *space {
	id, _ := kv.Cut(key)
	for i := 0; g.spaces[id] == nil; i++ {
		t := g.catalog.Tables[i]
		for _, index := range append(slices.Clip(t.Indexes), nil) {
			if spaceOf(t, index) != id {
				continue
			}
			s := &space{table: t, index: index, header: id.Append(nil), read: Read{Table: t.Name, Shape: shapeOf(t, index)}}
			if g.spaces[id] = s; index != nil {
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
	row := append(value.StartRow(make([]byte, 0, len(e.Row)+5), s.table.Version), e.Row...)
	if s.index == nil {
		return key, row
	}
	if g.lastKey, g.lastRow = s.table.AppendEntryTarget(nil, s.index, key, e.Value), row; len(e.Row) == 0 {
		g.lastRow = nil
	}
	return key, append([]byte{}, e.Value...)
}

// Get asks the key's owner. Where the key does not tell who that is, it asks all,
// and a row that is found needs no word from the rest.
func (g *gatherer) Get(key []byte) ([]byte, error) {
	if bytes.Equal(key, g.lastKey) {
		return g.lastRow, nil
	}
	s := g.space(key)
	r, pages := s.read, make([]Page, len(g.views))
	r.Low = key[len(s.header):]
	var err error
	if t := s.table; s.index == nil && t.Hashed() && !t.Moves() {
		pages[0], err = g.fetch(t.ShardOfKey(key, len(g.views)), r)
	} else {
		err = cmp.Or(g.node.everyShard(func(shard int) (err error) {
			pages[shard], err = g.fetch(shard, r)
			return err
		})...)
	}
	for _, page := range pages {
		if len(page.Entries) > 0 && (err == nil || !s.table.Moves()) {
			_, val := g.unpack(s, page.Entries[0])
			return val, nil
		}
	}
	return nil, err
}

// A scan asks for few rows first, as it may be stopped soon.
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
	first.Low, first.Reverse, first.Limit = span.Low[len(s.header):], span.Reverse, firstPage
	if bytes.HasPrefix(span.High, s.header) {
		first.High = span.High[len(s.header):]
	}
	if f := span.Filter; f != nil {
		first.Filtered, first.Filter = true, [2]uint64{f.Low, f.High}
	}
	reads, pages := slices.Repeat([]Read{first}, len(g.views)), make([]Page, len(g.views))
	fetch := func(shard int) (err error) {
		pages[shard], err = g.fetch(shard, reads[shard])
		return err
	}
	if err := cmp.Or(g.node.everyShard(fetch)...); err != nil {
		return err
	}
	var last []byte
	for {
		next := nextOf(pages, span)
		if next < 0 {
			return nil
		}
		page, r := &pages[next], &reads[next]
		e := page.Entries[0]
		if page.Entries = page.Entries[1:]; !bytes.Equal(e.Key, last) { // a row that is moving may be on two shards
			if err := visit(g.unpack(s, e)); err != nil {
				return err
			}
		}
		if last = e.Key; len(page.Entries) > 0 || !page.More {
			continue
		}
		if r.Limit = min(4*r.Limit, lastPage); span.Reverse {
			r.High = e.Key
		} else {
			r.Low = value.PrefixEnd(e.Key)
		}
		if err := fetch(next); err != nil {
			return err
		}
	}
}

// nextOf returns the page whose first key comes next, or -1. It also moves the pages' counts of blocks to the scan.
func nextOf(pages []Page, span kv.Range) int {
	next := -1
	for i := range pages {
		page := &pages[i]
		if f := span.Filter; f != nil {
			f.Blocks.Read, f.Blocks.Skipped, page.Blocks = f.Blocks.Read+page.Blocks.Read, f.Blocks.Skipped+page.Blocks.Skipped, kv.Blocks{}
		}
		if len(page.Entries) > 0 && (next < 0 || bytes.Compare(page.Entries[0].Key, pages[next].Entries[0].Key) < 0 != span.Reverse) {
			next = i
		}
	}
	return next
}
