package exec

import (
	"bytes"

	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/value"
)

// The sides of a join.
const (
	Left  = 0
	Right = 1
)

// Joiner computes the rows of a join index that involve a given row of one side. It is not safe for
// concurrent use.
type Joiner struct {
	*machine
	plan    *plan.JoinIndex
	matches [2]step
	// matched is called for each match.
	matched  step
	row, key []byte
	a, b     []value.Cell
}

// JoinedRow receives the key of a row of the join index, and the row, or nil if it must be deleted.
// Both are valid only during the call, which must not write.
type JoinedRow func(key []byte, row value.Row) error

// NewJoiner compiles a join index's plan.
func NewJoiner(p *plan.JoinIndex) *Joiner {
	j := &Joiner{machine: newMachine(p.Statement, nil), plan: p}
	for i, side := range p.Sides {
		j.matches[i] = j.compile(side.Matches, func() error { return j.matched() })
	}
	return j
}

// Bind sets what the joiner reads.
func (j *Joiner) Bind(env Env, reader kv.Reader) { j.bind(env.configured(), reader) }

// Same reports whether two rows of a side agree in all that the join reads.
func (j *Joiner) Same(side int, a, b value.Row) bool {
	j.a = a.Cells(j.a[:0])
	j.b = b.Cells(j.b[:0])
	for _, at := range j.plan.Sides[side].Frame.Used {
		if !bytes.Equal(j.a[at], j.b[at]) {
			return false
		}
	}
	return true
}

// Prefix returns the key prefix of all the joined rows that involve a left row.
func (j *Joiner) Prefix(left value.Row) []byte {
	j.load(j.plan.Sides[Left].Frame, left)
	return j.appendSideKey(j.plan.Table.Keyspace().Append(nil), Left)
}

func (j *Joiner) appendSideKey(dst []byte, side int) []byte {
	s := j.plan.Sides[side]
	for _, at := range s.Table.Key {
		dst = value.AppendKey(dst, j.env.Row[s.Frame.Base+at])
	}
	return dst
}

// emit passes on the joined row of the current pair, or nil if exists is false or the pair fails
// WHERE.
func (j *Joiner) emit(exists bool, to JoinedRow) (err error) {
	j.key = j.plan.Table.Keyspace().Append(j.key[:0])
	j.key = j.appendSideKey(j.key, Left)
	j.key = j.appendSideKey(j.key, Right)
	for i := 0; exists && i < len(j.plan.Where); i++ {
		if exists, err = j.plan.Where[i].Holds(&j.env); err != nil {
			return err
		}
	}
	if !exists {
		return to(j.key, nil)
	}
	j.row = value.StartRow(j.row[:0], j.plan.Table.Version)
	for _, e := range j.plan.Values {
		v, err := e.Eval(&j.env)
		if err != nil {
			return err
		}
		j.row = value.AppendCell(j.row, v)
	}
	return to(j.key, j.row)
}

// emitUnmatched passes on the current left row, extended with NULLs.
func (j *Joiner) emitUnmatched(exists bool, to JoinedRow) error {
	j.loadOrNull(j.plan.Sides[Right].Frame, nil)
	return j.emit(exists, to)
}

// OfLeft passes to `to` the joined rows of a stored left row.
func (j *Joiner) OfLeft(left value.Row, to JoinedRow) error {
	defer j.reset()
	alone := j.plan.Outer
	j.load(j.plan.Sides[Left].Frame, left)
	j.matched = func() error {
		alone = false
		return j.emit(true, to)
	}
	if err := j.matches[Right](); err != nil || !alone {
		return err
	}
	return j.emitUnmatched(true, to)
}

// OfRight passes to `to` the joined rows that involve a right row, which has just been stored or
// deleted. In an outer join these include each left row's NULL-extended row, which its first match
// removes and the loss of its last match restores.
func (j *Joiner) OfRight(right value.Row, stored bool, to JoinedRow) error {
	defer j.reset()
	frame := j.plan.Sides[Right].Frame
	var eachLeft step
	eachLeft = func() error {
		if err := j.emit(stored, to); err != nil || !j.plan.Outer {
			return err
		}
		alone := !stored
		if alone {
			j.matched = func() error {
				alone = false
				return kv.ErrStop
			}
			if err := kv.IgnoreStop(j.matches[Right]()); err != nil {
				return err
			}
		}
		err := j.emitUnmatched(alone, to)
		j.matched = eachLeft
		j.load(frame, right)
		return err
	}
	j.matched = eachLeft
	j.load(frame, right)
	return j.matches[Left]()
}
