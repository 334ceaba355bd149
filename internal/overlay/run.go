package overlay

import (
	"bytes"
	"slices"

	"github.com/ingestd/ingestd/internal/kv"
)

// Run is what a closed overlay wrote to one space.
type Run struct {
	Keyspace kv.Keyspace
	space    *space
}

// Runs returns the overlay's runs in the order of their keys.
func (o *Overlay) Runs() []Run {
	var runs []Run
	for id, s := range o.spaces {
		if s != nil {
			runs = append(runs, Run{kv.Keyspace(id), s})
		}
	}
	slices.SortFunc(runs, func(a, b Run) int { return bytes.Compare(a.Keyspace.Append(nil), b.Keyspace.Append(nil)) })
	return runs
}

// Dropped reports whether the whole space goes, whatever was written to it.
func (r Run) Dropped() bool { return r.space.dropped }

// HasValues reports whether any of its keys has a value, as those of a plain index have not.
func (r Run) HasValues() bool {
	return slices.ContainsFunc(r.space.entries, func(e entry) bool { return e.valueLen > 0 })
}

// Len returns an upper bound on the run's keys.
func (r Run) Len() int { return len(r.space.entries) }

// Each visits the run's net effect in order: the last write to each stored key,
// with a nil value for a delete.
func (r Run) Each(visit func(key, value []byte) error) error {
	s := r.space
	sorter := newSorter(len(s.entries), func(id int32) []byte { return s.storedKey(&s.entries[id]) })
	defer sorter.release()
	for i := range s.entries {
		if s.entries[i].op.writes() {
			sorter.add(i)
		}
	}
	items := sorter.sort(len(r.Keyspace.Append(nil)))
	for i, warmed := 0, 0; i < len(items); i++ {
		if i >= warmed {
			var ids [warmGroup]int32
			group := items[i:min(i+warmGroup, len(items))]
			for j := range group {
				ids[j] = group[j].id
			}
			s.warmEntries(ids[:len(group)])
			warmed = i + len(group)
		}
		first := &s.entries[items[i].id]
		for i+1 < len(items) && items[i+1].repeat {
			i++
		}
		last := &s.entries[items[i].id]
		if first.op == opInsert && last.op == opDelete {
			continue
		}
		if err := visit(s.storedKey(last), s.value(last)); err != nil {
			return err
		}
	}
	return nil
}
