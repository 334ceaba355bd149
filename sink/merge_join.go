package sink

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	iofs "io/fs"
	"slices"
	"sort"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/sstable/block"

	"github.com/ingestd/ingestd/internal/kv"
)

// A large batch looks up a key in nearly every block of every level. Pebble's iterator
// would seek in all levels for each key, and push each block through the cache once. A
// merge join instead reads the table files one by one, newest first, against the sorted
// keys that no newer file has resolved.
//
// It relies on two invariants:
//
//  1. The memtable holds no earlier batch, so the files have the newest version of each key that the reader's layers lack.
//  2. Only point sets and deletes matter. A range is deleted only when its whole
//     keyspace is dropped, and such a keyspace is not read again.

const (
	// joinMinKeys is the fewest keys that are worth opening files for.
	joinMinKeys = 1024
	// joinFlushKeys is the fewest that are worth flushing the memtable for.
	joinFlushKeys = 8 * joinMinKeys
	// joinBytesPerKey is the most file bytes that a join may have to read for each key.
	joinBytesPerKey = 48 << 10
	// joinSteps is how many entries are stepped over before seeking instead.
	joinSteps = 8
)

// mergeJoin is one lookup of sorted keys.
type mergeJoin struct {
	store *Store
	keys  [][]byte
	// pending has the indexes of the unresolved keys, in order.
	pending []int32
	found   func(i int, value []byte) error
	pool    block.BufferPool
}

// lookupInTables resolves the keys by a merge join if that is cheaper than seeking. It
// returns the indexes of the keys that the caller still has to seek.
func (s *Store) lookupInTables(keys [][]byte, found func(i int, value []byte) error) (left []int32, err error) {
	j := &mergeJoin{store: s, keys: keys, pending: make([]int32, len(keys)), found: found}
	for i := range j.pending {
		j.pending[i] = int32(i)
	}
	unflushed := s.unflushed.Load()
	if len(keys) < joinMinKeys || unflushed && len(keys) < joinFlushKeys || slices.ContainsFunc(keys, kv.Filtered) {
		return j.pending, nil
	}
	if unflushed {
		if err := s.flushMemtable(); err != nil {
			return nil, err
		}
	}
	levels, err := s.db.SSTables()
	if err != nil {
		return nil, err
	}
	slices.Reverse(levels[0]) // newest first
	files := slices.DeleteFunc(slices.Concat(levels...), func(f pebble.SSTableInfo) bool { return len(j.within(&f)) == 0 })
	var size uint64
	for i := range files {
		size += files[i].Size
	}
	if size > uint64(len(keys))*joinBytesPerKey {
		return j.pending, nil
	}
	j.pool.Init(4)
	defer j.pool.Release()
	for i := range files {
		err := j.joinTable(&files[i])
		if errors.Is(err, iofs.ErrNotExist) { // a compaction has replaced it since
			return j.pending, nil
		}
		if err != nil {
			return nil, err
		}
	}
	return nil, nil
}

// within returns the subslice of pending that lies within a file's bounds.
func (j *mergeJoin) within(f *pebble.SSTableInfo) []int32 {
	from := sort.Search(len(j.pending), func(i int) bool { return bytes.Compare(j.keys[j.pending[i]], f.Smallest.UserKey) >= 0 })
	to := sort.Search(len(j.pending), func(i int) bool { return bytes.Compare(j.keys[j.pending[i]], f.Largest.UserKey) > 0 })
	return j.pending[from:max(from, to)]
}

// joinTable removes from pending the keys that a file sets or deletes.
func (j *mergeJoin) joinTable(f *pebble.SSTableInfo) (err error) {
	s := j.store
	wanted := j.within(f)
	if len(wanted) == 0 {
		return nil
	}
	path := s.opts.FS.PathJoin(s.opts.Dir, f.BackingSSTNum.String()+".sst")
	defer func() {
		if pebble.IsCorruptionError(err) {
			s.fail(fmt.Errorf("%s is damaged: %w", path, err))
			err = s.Err()
		}
	}()
	file, err := s.opts.FS.Open(path)
	if err != nil {
		return err
	}
	readable, err := sstable.NewSimpleReadable(file)
	if err != nil {
		return errors.Join(err, file.Close())
	}
	reader, err := sstable.NewReader(context.Background(), readable, s.pebble.MakeReaderOptions())
	if err != nil {
		return errors.Join(err, file.Close())
	}
	defer func() { err = errors.Join(err, reader.Close()) }()
	it, err := reader.NewPointIter(context.Background(), sstable.IterOptions{
		FilterBlockSizeLimit: sstable.NeverUseFilterBlock,
		Env:                  sstable.ReadEnv{Block: block.ReadEnv{BufferPool: &j.pool}},
		ReaderProvider:       sstable.MakeTrivialReaderProvider(reader),
		BlobContext:          sstable.AssertNoBlobHandles,
	})
	if err != nil {
		return err
	}
	kept, err := j.join(it, wanted)
	start := cap(j.pending) - cap(wanted) // wanted's index in pending, whose array it shares
	j.pending = slices.Delete(j.pending, start+kept, start+len(wanted))
	return errors.Join(err, it.Close())
}

// join resolves the wanted keys that it finds. It moves the others to the front of
// wanted, and returns their number.
func (j *mergeJoin) join(it sstable.Iterator, wanted []int32) (kept int, err error) {
	entry := it.SeekGE(j.keys[wanted[0]], 0)
	// After stepping has failed to reach a key, the keys are likely sparse, so the next
	// few are sought at once.
	searches := 0
	for n, i := range wanted {
		key := j.keys[i]
		order := -1
		for steps := 0; entry != nil; steps++ {
			order = bytes.Compare(entry.K.UserKey, key)
			if order >= 0 {
				break
			}
			switch {
			case searches > 0:
				entry = it.SeekGE(key, 0)
				searches--
			case steps < joinSteps:
				entry = it.Next()
			default:
				entry = it.SeekGE(key, 0)
				searches = joinSteps
			}
		}
		switch {
		case entry == nil:
			kept += copy(wanted[kept:], wanted[n:])
			return kept, it.Error()
		case order > 0:
			wanted[kept] = i
			kept++
		case entry.Kind() == pebble.InternalKeyKindSet || entry.Kind() == pebble.InternalKeyKindSetWithDelete:
			value, _, err := entry.Value(nil)
			if err != nil {
				return kept, err
			}
			if err := j.found(int(i), value); err != nil {
				return kept, err
			}
		}
	}
	return kept, nil
}
