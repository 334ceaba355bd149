package source

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"math/bits"
)

// A census is a digest of a key set. It lets a reader tell at its start whether a key
// has left a compacted stream, without storing the keys. It sorts the keys' hashes into
// buckets, and keeps each bucket's count and the XOR of its fingerprints.
//
// At a start the stream holds two kinds of keys: unchanged ones, which were in the
// census, and ones written since, which may or may not have been. A bucket is intact if
// its unchanged keys and some subset of its written keys XOR to the stored sum. With n
// written keys in a bucket, a vanished key goes unnoticed with probability 2^(n-32).
// From about 5,000 written keys in all only the counts are evidence, and a new key can
// hide one that vanished.

// censusBuckets trades that limit against about five bytes a bucket in every commit.
const censusBuckets = 256

type census [censusBuckets]struct {
	keys uint64
	sum  uint32
}

func fingerprint(hash uint64) uint32 { return uint32(hash >> 32) }

func (c *census) add(hash uint64) {
	bucket := &c[hash%censusBuckets]
	bucket.keys++
	bucket.sum ^= fingerprint(hash)
}

func (c *census) remove(hash uint64) {
	bucket := &c[hash%censusBuckets]
	bucket.keys--
	bucket.sum ^= fingerprint(hash)
}

func (c *census) encode() string {
	var b []byte
	for _, bucket := range c {
		b = binary.AppendUvarint(b, bucket.keys)
		if bucket.keys > 0 {
			b = binary.BigEndian.AppendUint32(b, bucket.sum)
		}
	}
	return base64.StdEncoding.EncodeToString(b)
}

var errCensusDamaged = errors.New("the stored census of its keys is damaged")

func decodeCensus(text string) (*census, error) {
	b, err := base64.StdEncoding.DecodeString(text)
	if err != nil {
		return nil, errCensusDamaged
	}
	c := new(census)
	for i := range c {
		keys, width := binary.Uvarint(b)
		if width <= 0 || keys > 0 && len(b) < width+4 {
			return nil, errCensusDamaged
		}
		b = b[width:]
		if keys > 0 {
			c[i].keys = keys
			c[i].sum = binary.BigEndian.Uint32(b)
			b = b[4:]
		}
	}
	return c, nil
}

// vanished returns a lower bound on how many of the census's keys are gone, given the
// hashes of the keys that are unchanged since it was taken and of those written since.
func (c *census) vanished(unchanged, written []uint64) (missing uint64) {
	var known census
	for _, hash := range unchanged {
		known.add(hash)
	}
	var choices [censusBuckets]xorBasis
	for _, hash := range written {
		known[hash%censusBuckets].keys++
		choices[hash%censusBuckets].add(fingerprint(hash))
	}
	for i, bucket := range c {
		switch {
		case bucket.keys > known[i].keys:
			missing += bucket.keys - known[i].keys
		case choices[i].reduce(bucket.sum^known[i].sum) != 0:
			missing++
		}
	}
	return missing
}

// xorBasis is a linear basis over GF(2): it spans every XOR of the values added to it.
// Entry i is zero, or has bit i as its highest.
type xorBasis [32]uint32

// reduce returns zero if v is in the span.
func (b *xorBasis) reduce(v uint32) uint32 {
	for v != 0 && b[bits.Len32(v)-1] != 0 {
		v ^= b[bits.Len32(v)-1]
	}
	return v
}

func (b *xorBasis) add(v uint32) {
	v = b.reduce(v)
	if v != 0 {
		b[bits.Len32(v)-1] = v
	}
}
