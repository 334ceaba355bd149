// Package kv lays out the store's keys, and says how they are read.
//
// A key is a keyspace's header followed by values in their key encoding. Each
// table and index has a keyspace, and keyspace zero holds the shard's own state.
//
// In a table with a range filter the key ends in a zero byte, and Pebble holds
// it with a suffix: eight bytes of the row's filter value, then the suffix's
// length. Only the writing of a row and the store itself ever see a suffix.
package kv

import (
	"encoding/binary"
	"errors"
	"math"

	"github.com/ingestd/ingestd/internal/value"
)

// MaxKeyBytes bounds a key, which Pebble repeats in its indexes and manifest.
const MaxKeyBytes = 32 << 10

// Keyspace is a range of keys. Its low bit says whether they carry a suffix.
type Keyspace uint32

// State is the keyspace of the shard's own state.
const State Keyspace = 0

// NewKeyspace returns the keyspace of the table or index with the given identifier.
func NewKeyspace(id uint32, filtered bool) Keyspace {
	if filtered {
		return Keyspace(id<<1 | 1)
	}
	return Keyspace(id << 1)
}

// Append appends the keyspace's header.
func (s Keyspace) Append(dst []byte) []byte { return binary.AppendUvarint(dst, uint64(s)) }

// Range returns all the keys of the keyspace.
func (s Keyspace) Range() Range { return Prefix(s.Append(nil)) }

// Prefix returns the range of all keys that start with prefix.
func Prefix(prefix []byte) Range { return Range{Low: prefix, High: value.PrefixEnd(prefix)} }

// Cut splits a key into its keyspace and what follows the header.
func Cut(key []byte) (Keyspace, []byte) {
	if key[0] < 0x80 {
		return Keyspace(key[0]), key[1:]
	}
	keyspace, width := binary.Uvarint(key)
	return Keyspace(keyspace), key[width:]
}

// suffixLen is eight bytes of filter value and one of length.
const suffixLen = 9

// AppendSuffix appends the suffix that holds a filter value. It is inverted, so
// that where the value is a time, a look-up meets the live version before the dead ones.
func AppendSuffix(key []byte, filter uint64) []byte {
	return append(binary.BigEndian.AppendUint64(key, ^filter), suffixLen)
}

// AppendEnd turns a key into a bound that lies just after it, whatever suffix it has.
func AppendEnd(key []byte) []byte {
	return append(binary.BigEndian.AppendUint64(key, math.MaxUint64), suffixLen+1)
}

// FilterValue returns the value in a key's suffix, if it has one.
func FilterValue(key []byte) (filter uint64, ok bool) {
	if n := Split(key); n < len(key) {
		return ^binary.BigEndian.Uint64(key[n:]), true
	}
	return 0, false
}

// Filtered reports whether the key is in a keyspace whose keys carry a suffix.
func Filtered(key []byte) bool { return len(key) > 0 && key[0]&1 == 1 }

// Split returns the length of the key without its suffix.
func Split(key []byte) int {
	if n := len(key); n > suffixLen && Filtered(key) && key[n-1] == suffixLen {
		return n - suffixLen
	}
	return len(key)
}

// Bound returns a bound that selects the same keys and cannot be taken for a
// key with a suffix.
func Bound(key []byte) []byte {
	if n := len(key); Split(key) < n {
		return append(key[:n:n], 0)
	}
	return key
}

// Range is the keys in [Low, High), within one keyspace.
type Range struct {
	Low, High []byte
	Reverse   bool
	// Filter, if set, lets the scan leave out keys whose filter value is outside it.
	Filter *Filter
}

// Filter is a closed interval of filter values.
type Filter struct {
	Low, High uint64
	// Blocks counts what the scan did.
	Blocks *Blocks
}

// Blocks counts the sstable blocks that a filtered scan read and skipped.
type Blocks struct{ Read, Skipped int64 }

// ErrStop ends a scan early when its visitor returns it. Scan returns it too.
var ErrStop = errors.New("the scan was stopped")

// IgnoreStop returns err, or nil if it only says that a scan was ended early.
func IgnoreStop(err error) error {
	if errors.Is(err, ErrStop) {
		return nil
	}
	return err
}

// Reader reads one state of the store. It is not safe for concurrent use.
type Reader interface {
	// Get returns the key's value, which is nil only if there is none. The value
	// stays valid while the reader is open.
	Get(key []byte) ([]byte, error)
	// Scan visits the range in order. The key and the value are valid only during
	// the visit, which may read but not write.
	Scan(r Range, visit func(key, value []byte) error) error
}

// Cursors is a Reader that has a faster way for a series of look-ups in one keyspace.
type Cursors interface {
	// Cursor returns one that must be closed before the reader is. mostlyPresent says that few keys will be missing.
	Cursor(mostlyPresent bool) (Cursor, error)
}

// Cursor looks keys up.
type Cursor interface {
	// Find is Reader.Get, but the value is valid only until the next call.
	Find(key []byte) ([]byte, error)
	Close() error
}
