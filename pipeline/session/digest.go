package session

import (
	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/value"
)

// digest is Results that hashes what it is given, and passes it on to out unless that is nil.
type digest struct {
	out Results
	sum *xxhash.Digest
	// ignoreRows is for EXPLAIN, whose rows may differ between two runs that do the same.
	ignoreRows bool
	packed     []byte
}

func newDigest(out Results, ignoreRows bool) *digest {
	return &digest{out: out, sum: xxhash.New(), ignoreRows: ignoreRows}
}

func (d *digest) add(values ...value.Value) {
	d.packed = d.packed[:0]
	for _, v := range values {
		d.packed = value.Pack(d.packed, v)
	}
	_, _ = d.sum.Write(d.packed) // it cannot fail
}

func (d *digest) Columns(columns []plan.Column) error {
	if d.out == nil {
		return nil
	}
	return d.out.Columns(columns)
}

func (d *digest) Row(row []value.Value) error {
	if !d.ignoreRows {
		d.add(row...)
	}
	if d.out == nil {
		return nil
	}
	return d.out.Row(row)
}

func (d *digest) Affected(n int64) error {
	d.add(value.NewInt(n))
	if d.out == nil {
		return nil
	}
	return d.out.Affected(n)
}

// digestingTarget sums the hashes of the row changes that it passes on, so their order does not count.
type digestingTarget struct {
	target
	sum *uint64
}

func (d digestingTarget) Apply(c *change.Row) error {
	*d.sum += xxhash.Sum64(c.OldKey)
	if c.New != nil {
		cells, _ := c.New.CutTrailer()
		*d.sum += xxhash.Sum64(cells)
	}
	return d.target.Apply(c)
}
