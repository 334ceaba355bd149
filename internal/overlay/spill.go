package overlay

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/pages"
	"github.com/ingestd/ingestd/internal/spill"
	"github.com/ingestd/ingestd/internal/value"
)

// Work that has to commit as one can outgrow memory. Its writes then move to sorted runs on disk, which reads
// consult between the overlay's memory and the preceding batch. No run spans an open savepoint, so a rollback drops whole runs.

// spilled is the part of an overlay that is on disk.
type spilled struct {
	memory *spill.Memory
	share  spill.Share
	// releasedBytes is what the overlay held at the last ReleaseSavepoints, which does not count against memory.
	releasedBytes int

	tree spill.Tree
	// filter has the spilled keys of the keyspaces that are in it.
	filter spill.Filter
	// until is the position at which the entries in memory begin.
	until Savepoint
}

// spilledKeys describes what a keyspace has on disk, or has had before a rollback.
type spilledKeys struct {
	count               int
	hasValues, inFilter bool
}

// SpillWithin sets how much the overlay may grow between two calls of ReleaseSavepoints. Without it there is no limit.
func (o *Overlay) SpillWithin(memory *spill.Memory) { o.spilled.memory = memory }

// Spilled reports whether some writes are on disk. Such an overlay cannot be the previous one of another.
func (o *Overlay) Spilled() bool { return !o.spilled.tree.Empty() }

// Outgrown reports whether it is time for Spill, given some memory that goes with the overlay's.
func (o *Overlay) Outgrown(besides int) bool {
	return o.spilled.share.Resize(o.spilled.memory, max(0, o.growth()+besides))
}

func (o *Overlay) growth() int { return o.Bytes() - o.spilled.releasedBytes }

// cachesReads keeps a long scan, during which nothing can spill, from filling memory with the rows that it looks up.
func (o *Overlay) cachesReads() bool {
	return o.spilled.memory == nil || o.growth() < o.spilled.memory.Limit
}

// Spill moves the writes in memory to disk, and forgets the cached reads. No scan may be open. After an error nothing has changed.
func (o *Overlay) Spill() error {
	s := &o.spilled
	firstLater, _ := slices.BinarySearch(o.open, s.until+1)
	var innermost Savepoint // of those that were open before any of these writes
	if firstLater > 0 {
		innermost = o.open[firstLater-1]
	}
	if err := s.tree.Merge(s.memory.Space, int64(innermost)); err != nil {
		return err
	}
	if s.filter == nil {
		s.filter = spill.NewFilter(s.memory.Limit / 4)
	}
	starts := slices.Concat([]Savepoint{s.until}, slices.Compact(slices.Clone(o.open[firstLater:])))
	var from map[*keyspace]int
	for i, start := range starts {
		end := o.position()
		if i+1 < len(starts) {
			end = starts[i+1]
		}
		to := o.entriesAt(end)
		err := s.tree.Add(s.memory.Space, int64(start), func(visit visitor) error { return o.spillEntries(from, to, visit) })
		if err != nil {
			s.tree.DropFrom(int64(s.until))
			return err
		}
		from = to
	}
	o.forgetEntries(o.position())
	return nil
}

// entriesAt returns how many entries each keyspace had in memory at a savepoint.
func (o *Overlay) entriesAt(at Savepoint) map[*keyspace]int {
	counts := map[*keyspace]int{}
	for _, s := range o.keyspaces {
		if s != nil {
			counts[s] = len(s.entries)
		}
	}
	for _, s := range o.undo[at-o.released:] {
		counts[s]--
	}
	return counts
}

// spillEntries visits the net effect of some of each keyspace's entries, and notes it as spilled.
func (o *Overlay) spillEntries(from, to map[*keyspace]int, visit visitor) error {
	for _, run := range o.Runs() {
		s := run.writes
		if s.spilled.count == 0 {
			s.spilled.inFilter = len(s.slots) > 0 // most indexes are never looked into
		}
		err := run.eachInMemory(from[s], to[s], func(key, value []byte) error {
			s.spilled.count++
			s.spilled.hasValues = s.spilled.hasValues || len(value) > 0
			if s.spilled.inFilter {
				o.spilled.filter.Add(key[:kv.Split(key)])
			}
			return visit(key, value)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// forgetEntries empties the overlay's memory, and has it go on at a position. The pages are not recycled, since values that Get has returned stay valid.
func (o *Overlay) forgetEntries(position Savepoint) {
	for _, s := range o.keyspaces {
		if s != nil {
			*s = keyspace{owner: o, dropped: s.dropped, spilled: s.spilled}
		}
	}
	o.written = pages.Arena{}
	o.fetched = pages.Arena{}
	o.entries = 0
	o.undo = o.undo[:0]
	o.released = position
	o.spilled.until = position
	o.spilled.releasedBytes = 0
	o.spilled.share.Release()
}

// spilledWrite is lastWrite for what is on disk. It returns a copy.
func (o *Overlay) spilledWrite(key []byte) (found []byte, ok bool, err error) {
	s := o.keyspaceOf(key)
	if s == nil || s.spilled.count == 0 || s.spilled.inFilter && !o.spilled.filter.MayHave(key) {
		return nil, false, nil
	}
	versions := kv.Range{Low: key, High: append(slices.Clip(key), 0)}
	if kv.Filtered(key) {
		versions.High = value.PrefixEnd(key)
	}
	err = o.spilled.tree.Scan(versions, func(stored, value []byte) error {
		if kv.Split(stored) == len(key) {
			ok = true
			if value != nil {
				found = bytes.Clone(value)
			}
		}
		return nil
	})
	return found, ok, err
}

// mergeSpilled scans under, with the writes on disk merged in.
func (o *Overlay) mergeSpilled(r kv.Range, visit visitor, under scanner) error {
	if s := o.keyspaceOf(r.Low); s == nil || s.spilled.count == 0 {
		return under(r, visit)
	}
	stored, err := o.spilled.tree.Seek(r)
	if err != nil {
		return err
	}
	defer stored.Close()
	writes := versionCursor{stored: stored}
	writes.advance()
	err = mergeWrites(r, func(key, value []byte) error {
		if writes.err != nil {
			return writes.err
		}
		return visit(key, value)
	}, under, writes.next)
	return cmp.Or(writes.err, err)
}

// versionCursor yields each key once and without its suffix. Of the stored keys that share one, at most one is not a delete.
type versionCursor struct {
	stored *spill.Cursor
	// storedKey and storedValue are those of the next stored write.
	storedKey, storedValue []byte
	key, value             []byte
	err                    error
}

func (c *versionCursor) advance() { c.storedKey, c.storedValue, c.err = c.stored.Next() }

func (c *versionCursor) next() (key, value []byte) {
	if c.storedKey == nil {
		return nil, nil
	}
	c.key = append(c.key[:0], c.storedKey[:kv.Split(c.storedKey)]...)
	for c.storedKey != nil && bytes.Equal(c.storedKey[:kv.Split(c.storedKey)], c.key) {
		if c.storedValue != nil {
			c.value = append(c.value[:0], c.storedValue...)
			value = nonNil(c.value)
		}
		c.advance()
	}
	return c.key, value
}

// eachWithSpilled is Each for a keyspace that has writes on disk.
func (r Run) eachWithSpilled(visit visitor) error {
	stored, err := r.writes.owner.spilled.tree.Seek(r.Keyspace.Range())
	if err != nil {
		return err
	}
	defer stored.Close()
	older, olderValue, err := stored.Next()
	// upTo visits the writes on disk before a key, or all that are left if it is nil, and passes over that of the key itself.
	upTo := func(key []byte) error {
		for err == nil && older != nil && (key == nil || bytes.Compare(older, key) <= 0) {
			if !bytes.Equal(older, key) {
				if err := visit(older, olderValue); err != nil {
					return err
				}
			}
			older, olderValue, err = stored.Next()
		}
		return err
	}
	inMemory := r.eachInMemory(0, len(r.writes.entries), func(key, value []byte) error {
		if err := upTo(key); err != nil {
			return err
		}
		return visit(key, value)
	})
	if inMemory != nil {
		return inMemory
	}
	return upTo(nil)
}
