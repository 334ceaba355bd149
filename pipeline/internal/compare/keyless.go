package compare

import (
	"bytes"
	"context"
	"maps"
	"slices"

	"github.com/ingestd/ingestd/internal/value"
)

// A table with no key is compared as a multiset. Its rows cannot be looked up at the source, so the first pass only finds
// the buckets that differ, and each round of confirming reads the whole table again for the rows in as many of those as fit.

func (c *comparison) compareKeyless(ctx context.Context) error {
	sums, err := c.newBuckets(ctx)
	if err != nil {
		return err
	}
	var identity []byte
	bucketOf := func(row value.Row) int {
		identity = c.rows.identity(identity[:0], row)
		return sums.of(identity)
	}
	c.outcome.Rows, err = c.scanSource(ctx, func(page []value.Row) error {
		for _, row := range page {
			sums[bucketOf(row)] += c.rows.digest(row)
		}
		return nil
	})
	if err != nil {
		return err
	}
	if err := c.scanCopy(ctx, func(_ []byte, row value.Row) { sums[bucketOf(row)] -= c.rows.digest(row) }, c.Stream.Check); err != nil {
		return err
	}
	for from := 0; slices.ContainsFunc(sums[from:], func(sum uint64) bool { return sum != 0 }); {
		r := &keylessRange{comparison: c, sums: sums, from: from, to: len(sums)}
		if err := r.confirm(ctx); err != nil {
			return err
		}
		from = r.to
	}
	return nil
}

// keylessRange confirms the buckets that differ from one up to another. It gives up those at its end when their rows do not fit in memory.
type keylessRange struct {
	*comparison
	sums     buckets
	from, to int
	// retried has the identities that are left after the first round.
	retried  map[string]bool
	suspects map[string]*suspect
	bytes    int
	identity []byte
}

func (r *keylessRange) confirm(ctx context.Context) error {
	for round := 1; round == 1 || len(r.retried) > 0; round++ {
		r.suspects = map[string]*suspect{}
		r.bytes = 0
		begun := *r // the applier must not see the range shrink
		err := r.watching(begun.covers, func(w *watch) error {
			_, err := r.scanSource(ctx, func(page []value.Row) error {
				for _, row := range page {
					r.addWanted(row)
				}
				return nil
			})
			if err != nil {
				return err
			}
			if err := r.awaitStream(ctx, w); err != nil {
				return err
			}
			if err := r.scanCopy(ctx, r.addStored, r.Stream.Check); err != nil {
				return err
			}
			ordered := slices.SortedFunc(maps.Values(r.suspects), func(a, b *suspect) int { return bytes.Compare(a.identity, b.identity) })
			open, err := r.judge(ctx, w, ordered, round == maxRounds)
			r.retried = map[string]bool{}
			for _, s := range open {
				r.retried[string(s.identity)] = true
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *keylessRange) covers(identity []byte) bool {
	at := r.sums.of(identity)
	return r.from <= at && at < r.to && r.sums[at] != 0 && (r.retried == nil || r.retried[string(identity)])
}

// suspectOf returns nil for a row that is not of interest.
func (r *keylessRange) suspectOf(row value.Row) *suspect {
	r.shrinkIfFull()
	r.identity = r.rows.identity(r.identity[:0], row)
	if !r.covers(r.identity) || r.rows.expires(row, r.Engine.Now()) {
		return nil
	}
	s := r.suspects[string(r.identity)]
	if s == nil {
		s = &suspect{identity: bytes.Clone(r.identity)}
		r.suspects[string(r.identity)] = s
		r.grow(s, suspectOverhead)
	}
	return s
}

func (r *keylessRange) grow(s *suspect, bytes int) {
	s.bytes += bytes
	r.bytes += bytes
}

func (r *keylessRange) addWanted(row value.Row) {
	s := r.suspectOf(row)
	if s == nil {
		return
	}
	digest := r.rows.digest(row)
	// Rows that differ only where they are not compared are not merged, since each may have to be inserted as it is.
	if last := len(s.wanted) - 1; last >= 0 && bytes.Equal(s.wanted[last].Row, row) {
		s.wanted[last].count++
		return
	}
	s.wanted = append(s.wanted, wantedRow{Row: bytes.Clone(row), digest: digest, count: 1})
	r.grow(s, len(row)+listOverhead)
}

func (r *keylessRange) addStored(key []byte, row value.Row) {
	if s := r.suspectOf(row); s != nil {
		s.storedKeys = append(s.storedKeys, bytes.Clone(key))
		r.grow(s, len(key)+listOverhead)
	}
}

const listOverhead = 48

// shrinkIfFull halves the range. Later rounds have fewer suspects than the first, and must keep what that has covered.
func (r *keylessRange) shrinkIfFull() {
	for r.bytes > r.maxBytes && r.to-r.from > 1 && r.retried == nil {
		r.to = r.from + (r.to-r.from)/2
		maps.DeleteFunc(r.suspects, func(_ string, s *suspect) bool {
			leaves := r.sums.of(s.identity) >= r.to
			if leaves {
				r.bytes -= s.bytes
			}
			return leaves
		})
	}
}
