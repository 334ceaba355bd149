package spill

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/value"
)

// Map is a multimap: each key has its values in the order in which they were added. With empty values it is a set.
type Map struct {
	share Share
	// byKey has the fields of each key's newest values, and the tree the earlier ones.
	byKey map[string][]byte
	keys  Slab
	// The tree's keys are a key's field and the number of a part of its values.
	tree   Tree
	filter Filter
	parts  uint64

	low, high []byte
}

const (
	mapEntryBytes = 80
	// longKeyBytes is the size from which a key is kept as its SHA-256.
	longKeyBytes = 256
	// partBytes is the size from which a part of a key's values takes no more.
	partBytes = 4 << 10
)

// shorten returns what stands for a key. A hash is padded to a length that no other key has.
func (m *Map) shorten(key []byte) []byte {
	if len(key) < longKeyBytes {
		return key
	}
	sum := sha256.Sum256(key)
	return slices.Concat(key[:longKeyBytes-len(sum)], sum[:])
}

// Add adds a copy of a value.
func (m *Map) Add(memory *Memory, key, val []byte) error { return m.add(memory, m.shorten(key), val) }

func (m *Map) add(memory *Memory, key, val []byte) error {
	if m.byKey == nil {
		m.byKey = map[string][]byte{}
	}
	// A map keeps the string of the last assignment, so even a key that it has must be copied.
	fields, known := m.byKey[string(key)]
	grown := len(key) - cap(fields)
	if !known {
		grown += mapEntryBytes
	}
	fields = AppendField(fields, val)
	m.byKey[value.View(m.keys.Copy(key))] = fields
	if m.share.Grow(memory, grown+cap(fields)) {
		return m.spill(memory)
	}
	return nil
}

// AddNew adds a key unless the map has it, and reports whether it did.
func (m *Map) AddNew(memory *Memory, key []byte) (added bool, err error) {
	key = m.shorten(key)
	if found, err := m.has(key); found || err != nil {
		return false, err
	}
	return true, m.add(memory, key, nil)
}

// Has reports whether a key has been added.
func (m *Map) Has(key []byte) (bool, error) { return m.has(m.shorten(key)) }

func (m *Map) has(key []byte) (found bool, err error) {
	if _, found = m.byKey[string(key)]; found || !m.mayHaveSpilled(key) {
		return found, nil
	}
	err = m.tree.Scan(m.rangeOf(key), func(_, _ []byte) error {
		found = true
		return kv.ErrStop
	})
	return found, kv.IgnoreStop(err)
}

func (m *Map) mayHaveSpilled(key []byte) bool { return m.filter != nil && m.filter.MayHave(key) }

// rangeOf returns a key's range in the tree. No number of a part begins with 0xff.
func (m *Map) rangeOf(key []byte) kv.Range {
	m.low = AppendField(m.low[:0], key)
	m.high = append(append(m.high[:0], m.low...), 0xff)
	return kv.Range{Low: m.low, High: m.high}
}

// Each visits a key's values. One is valid only during its visit, which must not use the map.
func (m *Map) Each(key []byte, visit func(val []byte) error) error {
	key = m.shorten(key)
	if m.mayHaveSpilled(key) {
		if err := m.tree.Scan(m.rangeOf(key), func(_, fields []byte) error { return eachField(fields, visit) }); err != nil {
			return err
		}
	}
	return eachField(m.byKey[string(key)], visit)
}

func eachField(fields []byte, visit func([]byte) error) error {
	for len(fields) > 0 {
		var field []byte
		field, fields = CutField(fields)
		if err := visit(field); err != nil {
			return err
		}
	}
	return nil
}

func (m *Map) spill(memory *Memory) error {
	if m.filter == nil {
		m.filter = NewFilter(m.share.bytes / 2)
	}
	if err := m.tree.Add(memory.Space, 0, m.writes); err != nil {
		return err
	}
	m.byKey = nil
	m.share.Resize(memory, 8*len(m.filter))
	return m.tree.Merge(memory.Space, 0)
}

// writes visits what is in memory, in the order of the tree.
func (m *Map) writes(visit func(key, val []byte) error) error {
	keys := slices.AppendSeq(make([]string, 0, len(m.byKey)), maps.Keys(m.byKey))
	slices.SortFunc(keys, compareFields)
	var partKey []byte
	for _, key := range keys {
		m.filter.Add([]byte(key))
		for fields := m.byKey[key]; len(fields) > 0; {
			rest := fields
			for len(rest) > 0 && len(fields)-len(rest) < partBytes {
				_, rest = CutField(rest)
			}
			m.parts++
			partKey = binary.BigEndian.AppendUint64(AppendField(partKey[:0], []byte(key)), m.parts)
			if err := visit(partKey, fields[:len(fields)-len(rest)]); err != nil {
				return err
			}
			fields = rest
		}
	}
	return nil
}

// compareFields orders keys as their fields are ordered: by the bytes of their lengths first.
func compareFields(a, b string) int {
	if len(a) == len(b) {
		return strings.Compare(a, b)
	}
	var x, y [binary.MaxVarintLen64]byte
	return bytes.Compare(binary.AppendUvarint(x[:0], uint64(len(a))), binary.AppendUvarint(y[:0], uint64(len(b))))
}

// Spilled reports whether some of the map is on disk. Several goroutines can read one that is not.
func (m *Map) Spilled() bool { return !m.tree.Empty() }

// Optimise prepares a map that has been filled for many look-ups.
func (m *Map) Optimise(memory *Memory) error {
	if m.tree.Empty() {
		return nil
	}
	return m.tree.MergeAll(memory.Space)
}

// Close empties the map.
func (m *Map) Close() {
	m.share.Release()
	m.tree.Close()
	m.keys.Reset()
	m.byKey = nil
	m.filter = nil
}
