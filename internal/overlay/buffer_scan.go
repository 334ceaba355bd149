package overlay

import (
	"bytes"
	"container/heap"
	"sync"

	"github.com/tidwall/btree"

	"github.com/ingestd/ingestd/internal/kv"
)

// A buffer's writes are put in order only by those who scan them, so an index that nobody reads costs nothing. No scan
// pays for all of that work: it adds some entries to a tree, and picks its range out of the rest, the tail, in one pass.

// order is the tree of a keyspace in a buffer.
type order struct {
	mu   sync.Mutex
	tree *btree.BTreeG[node]
	last orderState
}

// orderState never changes. tree has the newest write of each key among the first
// len(replaced) entries, and replaced[i] is the write that entry i displaced, or -1.
type orderState struct {
	tree     *btree.BTreeG[node]
	replaced []int32
}

const (
	// orderDegree keeps nodes small, since a write to the tree copies those that a scan may be reading.
	orderDegree = 8
	// nodesPerScan bounds the nodes that one scan passes in adding to the tree.
	nodesPerScan = 16 << 10
)

func newOrder() *order {
	tree := btree.NewBTreeGOptions(nodeLess, btree.Options{NoLocks: true, Degree: orderDegree})
	return &order{tree: tree, last: orderState{tree: tree.Copy()}}
}

// advance adds some more of a view's entries to the tree.
func (o *order) advance(v *View, entries []entry) orderState {
	o.mu.Lock()
	defer o.mu.Unlock()
	replaced := o.last.replaced
	if len(replaced) >= len(entries) {
		return o.last
	}
	for nodes := 0; len(replaced) < len(entries) && nodes < nodesPerScan; nodes += o.tree.Height() {
		old, ok := o.tree.Set(node{key: v.key(&entries[len(replaced)]), entry: int32(len(replaced))})
		if !ok {
			old.entry = -1
		}
		replaced = append(replaced, old.entry)
	}
	o.last = orderState{tree: o.tree.Copy(), replaced: replaced}
	return o.last
}

// Merge scans under, with the view's writes merged in.
func (v *View) Merge(r kv.Range, visit func(key, value []byte) error, under func(kv.Range, func(key, value []byte) error) error) error {
	s := v.keyspaceOf(r.Low)
	if s == nil {
		return under(r, visit)
	}
	state := s.order.advance(v, s.entries)
	rest := v.tailOf(r, s.entries, len(state.replaced))
	withTree := func(r kv.Range, visit visitor) error { return v.mergeTree(r, visit, under, s.entries, state) }
	return mergeWrites(r, visit, withTree, func() (key, value []byte) {
		if rest.Len() == 0 {
			return nil, nil
		}
		n := rest.next()
		return n.key, v.value(&s.entries[n.entry])
	})
}

func (v *View) mergeTree(r kv.Range, visit visitor, under scanner, entries []entry, state orderState) error {
	writes := newTreeCursor(state.tree, r)
	defer writes.Release()
	return mergeWrites(r, visit, under, func() (key, value []byte) {
		for n := writes.next(); n.key != nil; n = writes.next() {
			for int(n.entry) >= len(entries) { // it is later than the view
				n.entry = state.replaced[n.entry]
			}
			if n.entry >= 0 {
				return n.key, v.value(&entries[n.entry])
			}
		}
		return nil, nil
	})
}

// tail is a heap of writes in a scan's order, the newest of a key first. A scan that stops early sorts few of them.
type tail struct {
	nodes     []node
	direction int
}

func (v *View) tailOf(r kv.Range, entries []entry, from int) *tail {
	t := &tail{direction: directionOf(r)}
	for i := from; i < len(entries); i++ {
		if key := v.key(&entries[i]); contains(&r, key) {
			t.nodes = append(t.nodes, node{key: key, entry: int32(i)})
		}
	}
	heap.Init(t)
	return t
}

// next removes all the writes of the first key, and returns the newest.
func (t *tail) next() node {
	first := t.nodes[0]
	for t.Len() > 0 && bytes.Equal(t.nodes[0].key, first.key) {
		heap.Pop(t)
	}
	return first
}

func (t *tail) Len() int      { return len(t.nodes) }
func (t *tail) Swap(i, j int) { t.nodes[i], t.nodes[j] = t.nodes[j], t.nodes[i] }
func (t *tail) Push(n any)    { t.nodes = append(t.nodes, n.(node)) }

func (t *tail) Less(i, j int) bool {
	order := bytes.Compare(t.nodes[i].key, t.nodes[j].key) * t.direction
	return order < 0 || order == 0 && t.nodes[i].entry > t.nodes[j].entry
}

// Pop returns nothing, which saves an allocation.
func (t *tail) Pop() any {
	t.nodes = t.nodes[:len(t.nodes)-1]
	return nil
}
