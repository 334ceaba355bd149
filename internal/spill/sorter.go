package spill

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/ingestd/ingestd/internal/kv"
)

// Sorter is a stable external merge sort of values by their keys.
type Sorter struct {
	// Keep, unless zero, says that only so many of the first records are wanted.
	Keep int

	share   Share
	records []sortRecord
	slab    Slab
	// runs are sorted lists of a key's field and its value, oldest first.
	runs []*sortedRun
	// cutoff, unless nil, is a key that Keep records are known not to be above.
	cutoff  []byte
	scratch []byte
}

// sortRecord is a key followed by its value. arrival breaks ties.
type sortRecord struct {
	bytes           []byte
	keyLen, arrival uint32
}

const sortRecordBytes = 48 // with the slack of a growing list

func (r sortRecord) key() []byte { return r.bytes[:r.keyLen] }

func compareRecords(a, b sortRecord) int {
	return cmp.Or(bytes.Compare(a.key(), b.key()), cmp.Compare(a.arrival, b.arrival))
}

type sortedRun struct {
	List
	// merges is how often its records have been merged, and largest the size of the largest.
	merges, largest int
}

// A merge holds a block of each of its runs, so it takes fewer of them if their records are large.
const minFanIn, maxFanIn = 2, 32

// Wants reports whether a record with a key could be among those that are kept.
func (s *Sorter) Wants(key []byte) bool { return s.cutoff == nil || bytes.Compare(key, s.cutoff) < 0 }

// Add adds a copy of a key and its value.
func (s *Sorter) Add(m *Memory, key, value []byte) error {
	b := s.slab.Alloc(len(key) + len(value))
	copy(b[copy(b, key):], value)
	s.records = append(s.records, sortRecord{bytes: b, keyLen: uint32(len(key)), arrival: uint32(len(s.records))})
	full := s.share.Grow(m, len(b)+sortRecordBytes)
	const slack = 256 // so that a small limit does not sort at every other record
	if s.Keep > 0 && len(s.records) > s.Keep && (full || len(s.records) >= 2*s.Keep+slack) {
		before := s.share.bytes
		kept := s.dropUnwanted()
		s.share.Resize(m, kept)
		full = full && kept > before/2
	}
	if full {
		return s.spill(m)
	}
	return nil
}

// sort puts the records in memory in order, and cuts them to those that are wanted.
func (s *Sorter) sort() {
	slices.SortFunc(s.records, compareRecords)
	if s.Keep > 0 && len(s.records) > s.Keep {
		clear(s.records[s.Keep:])
		s.records = s.records[:s.Keep]
	}
}

// dropUnwanted frees the records that are past Keep, and returns the memory of the others.
func (s *Sorter) dropUnwanted() (kept int) {
	s.sort()
	s.slab = Slab{}
	for i := range s.records {
		r := &s.records[i]
		r.bytes = s.slab.Copy(r.bytes)
		r.arrival = uint32(i)
		kept += len(r.bytes) + sortRecordBytes
	}
	s.cutoff = bytes.Clone(s.records[s.Keep-1].key())
	return kept
}

// spill writes the records in memory as a run, and merges the newest runs while there are enough of one age.
func (s *Sorter) spill(m *Memory) error {
	fanInBytes := max(s.share.bytes, m.Limit/8)
	if err := s.rewrite(m.Space, len(s.runs)); err != nil {
		return err
	}
	for {
		from, blockBytes := len(s.runs), 0
		newest := s.runs[from-1]
		for from > 0 && s.runs[from-1].merges == newest.merges {
			from--
			blockBytes += listBlockBytes + s.runs[from].largest
		}
		if n := len(s.runs) - from; n < minFanIn || n < maxFanIn && blockBytes < fanInBytes {
			return nil
		}
		if err := s.rewrite(m.Space, from); err != nil {
			return err
		}
	}
}

// rewrite replaces the runs from one on, and the records in memory, by one run.
func (s *Sorter) rewrite(space *Space, from int) error {
	run := new(sortedRun)
	err := s.merge(s.runs[from:], func(key, value []byte) error {
		s.scratch = append(AppendField(s.scratch[:0], key), value...)
		run.largest = max(run.largest, len(s.scratch))
		return run.write(space, s.scratch)
	})
	if err == nil {
		err = run.flush(space)
	}
	run.last = nil
	for _, merged := range s.runs[from:] {
		run.merges = max(run.merges, merged.merges+1)
		merged.Close()
	}
	s.runs = append(s.runs[:from], run)
	s.releaseRecords()
	return err
}

// Each visits the records in order. One is valid only during its visit. It can be called again.
func (s *Sorter) Each(visit func(key, value []byte) error) error { return s.merge(s.runs, visit) }

// merge visits the records of some runs, and those in memory, which are the newest.
func (s *Sorter) merge(runs []*sortedRun, visit func(key, value []byte) error) error {
	s.sort()
	if len(runs) == 0 {
		for _, r := range s.records {
			if err := visit(r.key(), r.bytes[r.keyLen:]); err != nil {
				return err
			}
		}
		return nil
	}
	sources := []source{&recordSource{records: s.records}}
	for _, run := range slices.Backward(runs) {
		sources = append(sources, &runSource{ListReader: run.Reader(), left: run.count})
	}
	slices.Reverse(sources)
	merged := merger{sources: sources}
	for n := 0; s.Keep == 0 || n < s.Keep; n++ {
		e, err := merged.next()
		if e == nil || err != nil {
			return err
		}
		if err := visit(e.key, e.value); err != nil {
			return err
		}
	}
	return nil
}

func (s *Sorter) releaseRecords() {
	s.share.Release()
	s.slab.Reset()
	clear(s.records)
	s.records = s.records[:0]
	if cap(s.records)*sortRecordBytes > keptBytes {
		s.records = nil
	}
}

// Close empties the sorter.
func (s *Sorter) Close() {
	for _, run := range s.runs {
		run.Close()
	}
	s.runs = nil
	s.cutoff = nil
	s.scratch = nil
	s.releaseRecords()
}

type recordSource struct{ records []sortRecord }

func (s *recordSource) read(into *entry) error {
	if len(s.records) == 0 {
		return kv.ErrStop
	}
	r := s.records[0]
	s.records = s.records[1:]
	*into = entry{key: r.key(), value: r.bytes[r.keyLen:]}
	return nil
}

type runSource struct {
	ListReader
	left int
}

func (s *runSource) read(into *entry) error {
	if s.left == 0 {
		return kv.ErrStop
	}
	s.left--
	record, err := s.Next()
	if err == nil {
		into.key, into.value = CutField(record)
	}
	return err
}
