package compare

import (
	"bytes"
	"context"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
)

// The source is read in its own order, which a collation can make any, and each row is looked up in the copy.
// That leaves the rows that only the copy has. They are found by the buckets in which the two sets of keys differ.

// keyedPass collects suspects, and confirms them whenever they fill their memory.
type keyedPass struct {
	*comparison
	suspects []*suspect
	bytes    int
	// extras says that it looks only for rows that the source lacks. Otherwise it looks for all other differences.
	extras bool
}

func (c *comparison) compareKeyed(ctx context.Context) error {
	keys, err := c.newBuckets(ctx)
	if err != nil {
		return err
	}
	pass := &keyedPass{comparison: c}
	c.outcome.Rows, err = c.scanSource(ctx, func(page []value.Row) error {
		if err := c.read(ctx, func(v *commit.View) error { return pass.lookUp(v, page, keys) }); err != nil {
			return err
		}
		return pass.confirmIfFull(ctx)
	})
	if err != nil {
		return err
	}
	if err := pass.confirm(ctx); err != nil || c.keepsExtras {
		return err
	}

	subtract := func(key []byte, _ value.Row) { keys[keys.of(key)] -= xxh3.Hash(key) }
	if err := c.scanCopy(ctx, subtract, c.Stream.Check); err != nil {
		return err
	}
	if !slices.ContainsFunc(keys, func(sum uint64) bool { return sum != 0 }) {
		return nil
	}
	pass.extras = true
	collect := func(key []byte, row value.Row) {
		if keys[keys.of(key)] != 0 && !c.rows.expires(row, c.Engine.Now()) {
			pass.add(key, row)
		}
	}
	if err := c.scanCopy(ctx, collect, func() error { return pass.confirmIfFull(ctx) }); err != nil {
		return err
	}
	return pass.confirm(ctx)
}

// lookUp compares a page of the source with the copy, and adds its keys to their buckets.
func (p *keyedPass) lookUp(v *commit.View, page []value.Row, keys buckets) error {
	var key []byte
	var differences []int
	now := p.Engine.Now()
	for _, wanted := range page {
		if !p.rows.hasKey(wanted) {
			p.outcome.Missing++
			p.noteObstacle("the source has a key that the table's key cannot hold")
			continue
		}
		key = p.rows.identity(key[:0], wanted)
		keys[keys.of(key)] += xxh3.Hash(key)
		stored, err := p.table.Get(v, key)
		if err != nil {
			return err
		}
		if stored != nil {
			differences = p.rows.differences(differences[:0], stored, wanted)
		}
		if (stored == nil || len(differences) > 0) && !p.rows.expires(wanted, now) {
			p.add(key, wanted)
		}
	}
	return nil
}

// suspectOverhead is about what a suspect takes besides its key and its row.
const suspectOverhead = 320

// add counts the memory that the suspect will take once it has been read again.
func (p *keyedPass) add(key []byte, row value.Row) {
	s := &suspect{identity: bytes.Clone(key)}
	cells := row.Cells(nil)
	for _, at := range p.table.Key {
		s.key = append(s.key, cells[at].Value(p.table.Columns[at].Type.Kind).Clone())
	}
	p.suspects = append(p.suspects, s)
	p.bytes += suspectOverhead + 2*len(key) + len(row)
}

func (p *keyedPass) confirmIfFull(ctx context.Context) error {
	if p.bytes < p.maxBytes/2 {
		return nil
	}
	return p.confirm(ctx)
}

// confirm settles all the suspects.
func (p *keyedPass) confirm(ctx context.Context) (err error) {
	for round := 1; len(p.suspects) > 0 && err == nil; round++ {
		byKey := make(map[string]*suspect, len(p.suspects))
		for _, s := range p.suspects {
			s.wanted = nil
			s.foundIn = nil
			byKey[string(s.identity)] = s
		}
		err = p.watching(func(key []byte) bool { return byKey[string(key)] != nil }, func(w *watch) (err error) {
			if err := p.readAgain(ctx, byKey); err != nil {
				return err
			}
			// Two source tables can have given one key twice.
			open := slices.DeleteFunc(p.suspects, func(s *suspect) bool { return byKey[string(s.identity)] != s || p.extras != (s.wanted == nil) })
			if open, err = p.dropEqual(ctx, open); err != nil || len(open) == 0 {
				p.suspects = nil
				return err
			}
			if err := p.awaitStream(ctx, w); err != nil {
				return err
			}
			p.suspects, err = p.judge(ctx, w, open, round == maxRounds)
			return err
		})
	}
	p.bytes = 0
	return err
}

// keysPerFind is how many keys are read at the source between two waits of the throttle.
const keysPerFind = 1000

// readAgain gives the suspects their rows at the source.
func (p *keyedPass) readAgain(ctx context.Context, byKey map[string]*suspect) error {
	var key []byte
	for _, from := range p.sources {
		for batch := range slices.Chunk(p.suspects, keysPerFind) {
			var keys [][]value.Value
			for _, s := range batch {
				if from.shard == "" || s.key[len(s.key)-1].Str() == from.shard {
					keys = append(keys, s.key[:len(from.query.Key)])
				}
			}
			if keys == nil {
				continue
			}
			err := p.finder.Find(ctx, &from.query, keys, func(page [][]value.Value) error {
				for _, row := range p.rows.wanted(from, page, p.Engine.Now()) {
					key = p.rows.identity(key[:0], row)
					if s := byKey[string(key)]; s != nil && s.foundIn != from { // a collation can find a row in two batches
						s.foundIn = from
						s.wanted = append(s.wanted, wantedRow{Row: bytes.Clone(row), digest: p.rows.digest(row), count: 1})
					}
				}
				return nil
			})
			if err != nil {
				return err
			}
			if err := p.throttle(ctx, len(keys)); err != nil {
				return err
			}
		}
	}
	return nil
}

// dropEqual removes the suspects that have become equal already, as most do, so that nobody waits for them.
func (p *keyedPass) dropEqual(ctx context.Context, suspects []*suspect) (open []*suspect, err error) {
	err = p.read(ctx, func(v *commit.View) error {
		for _, s := range suspects {
			stored, err := p.table.Get(v, s.identity)
			if err != nil {
				return err
			}
			if len(s.wanted) > 1 || p.rows.digest(stored) != s.digest() {
				open = append(open, s)
			}
		}
		return nil
	})
	return open, err
}
