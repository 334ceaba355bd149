package plan

import (
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
)

// serveOrder reports whether n can yield rows in the order of keys without a sort, and reverses its
// scan if necessary. If few rows are wanted, it may also switch a full scan to an index, or any
// scan to an equally narrow alternative.
func serveOrder(n Node, keys []SortKey, few bool) bool {
	if f, ok := n.(*Filter); ok {
		n = f.Input
	}
	scan, ok := n.(*Scan)
	if !ok {
		return false
	}
	candidates := []*catalog.Index{scan.Index}
	for _, index := range scan.Table.OrderedIndexes() {
		// An index lacks the rows whose first value is NULL.
		if few && scan.rank() == 0 && !scan.Filtered() && !index.Backfilling && scan.Table.Columns[index.Columns[0]].NotNull {
			candidates = append(candidates, index)
		}
	}
	for _, index := range candidates {
		if scan.sorted(index, keys) {
			scan.Index = index
			scan.Reverse = keys[0].Desc
			return true
		}
	}
	for _, alternative := range scan.alternatives {
		other := *scan
		other.Access = alternative
		if few && !scan.Filtered() && other.sorted(alternative.Index, keys) {
			alternative.conditions = scan.conditions
			scan.Access = alternative
			scan.Reverse = keys[0].Desc
			return true
		}
	}
	return false
}

// sorted reports whether a scan of index, or of the primary key if that is nil, yields rows in the
// order of keys or its reverse. Columns that are fixed to one value are skipped.
func (n *Scan) sorted(index *catalog.Index, keys []SortKey) bool {
	order := n.Table.Key
	if index != nil {
		order = slices.Concat(index.Columns, order)
	}
	next := 0
	for _, key := range keys {
		slot, bare := key.Slot()
		at := slot - n.Frame.Base
		for next < len(n.Equal) && len(n.Equal[next]) == 1 && order[next] != at {
			next++
		}
		if !bare || next == len(order) || order[next] != at || key.Desc != keys[0].Desc ||
			key.NullsFirst != key.Desc && !n.Table.Columns[at].NotNull {
			return false
		}
		next++
	}
	return true
}
