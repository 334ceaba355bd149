package exec

import (
	"encoding/binary"
	"errors"

	"github.com/ingestd/ingestd/internal/spill"
	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/value"
)

// join compiles a nested-loop join. It is an index join or a hash join if n.Right is a look-up or a Hash.
func (m *machine) join(n *algebra.Join, yield step) step {
	switch n.Kind {
	case algebra.Inner:
		return m.compile(n.Left, m.compile(n.Right, yield))
	case algebra.Left:
		return m.leftJoin(n, yield)
	}
	found := newStop()
	right := m.compile(n.Right, func() error { return found })
	return m.compile(n.Left, func() error {
		err := right()
		if err != nil && !errors.Is(err, found) {
			return err
		}
		if matched := err != nil; matched != (n.Kind == algebra.Semi) {
			return nil
		}
		return yield()
	})
}

func (m *machine) leftJoin(n *algebra.Join, yield step) step {
	var matched bool
	right := m.compile(n.Right, func() error {
		matched = true
		return yield()
	})
	return m.compile(n.Left, func() error {
		matched = false
		if err := right(); err != nil || matched {
			return err
		}
		m.setNull(n.Nullable)
		return yield()
	})
}

func (m *machine) setNull(slots []int) {
	for _, slot := range slots {
		m.env.Row[slot] = value.Value{}
	}
}

// fullJoiner runs a FullJoin. It numbers the rows of the right side, and keeps a bit for each that has had a match.
type fullJoiner struct {
	*machine
	*algebra.FullJoin
	yield step

	all      spill.List
	byKey    spill.Map
	matched  []bool
	key, row []byte
}

func (m *machine) fullJoin(n *algebra.FullJoin, yield step) step {
	j := &fullJoiner{machine: m, FullJoin: n, yield: m.ticking(yield)}
	build, probe := m.compile(n.Right, j.add), m.compile(n.Left, j.prober())
	return func() error {
		defer j.all.Close()
		defer j.byKey.Close()
		if err := build(); err != nil {
			return err
		}
		j.matched = make([]bool, j.all.Len())
		if err := j.byKey.Optimise(m.memory); err != nil {
			return err
		}
		if err := probe(); err != nil {
			return err
		}
		return j.all.Each(func(row []byte) error {
			if j.matched[j.unpackRight(row)] {
				return nil
			}
			m.setNull(n.LeftCarry)
			return j.yield()
		})
	}
}

func (j *fullJoiner) add() (err error) {
	j.row = j.pack(binary.AppendUvarint(j.row[:0], uint64(j.all.Len())), j.RightCarry)
	if err := j.all.Add(j.memory, j.row); err != nil {
		return err
	}
	var null bool
	if j.key, null, err = j.appendKey(j.key[:0], j.Build); err != nil || null {
		return err
	}
	return j.byKey.Add(j.memory, j.key, j.row)
}

func (j *fullJoiner) unpackRight(row []byte) (number uint64) {
	number, width := binary.Uvarint(row)
	j.unpack(row[width:], j.RightCarry)
	return number
}

// prober returns the step for a row of the left side.
func (j *fullJoiner) prober() step {
	var current uint64
	var alone bool
	test := j.ticking(j.filter(j.On, func() error {
		j.matched[current], alone = true, false
		return j.yield()
	}))
	return func() (err error) {
		if j.key, _, err = j.appendKey(j.key[:0], j.Probe); err != nil {
			return err
		}
		alone = true
		err = j.byKey.Each(j.key, func(row []byte) error {
			current = j.unpackRight(row)
			return test()
		})
		if err != nil || !alone {
			return err
		}
		j.setNull(j.RightCarry)
		return j.yield()
	}
}
