package exec

import (
	"bytes"
	"errors"

	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/spill"
	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// subquery runs a Subquery, and keeps its result for as long as the outer slots stay the same.
type subquery struct {
	*algebra.Subquery
	m   *machine
	run step
	stamp

	rows   int
	result value.Value
	array  expr.Accumulator
	// An In has the keys of its rows that have no NULL in a set. withNulls lists the others, and whole those too if they have several columns.
	set              spill.Map
	withNulls, whole spill.List
	values           []value.Value
	key, row         []byte
}

func (m *machine) subquery(n *algebra.Subquery) *subquery {
	s := &subquery{Subquery: n, m: m}
	s.run = m.compile(n.Root, s.take)
	m.kept = append(m.kept, s)
	return s
}

func (s *subquery) clear() {
	if s.valid || s.rows > 0 {
		s.valid = false
		s.rows = 0
		s.result = value.Value{}
		s.set.Close()
		s.withNulls.Close()
		s.whole.Close()
	}
}

// evaluate sets values, key and row from some expressions, and reports whether one of them is NULL.
func (s *subquery) evaluate(exprs []*expr.Expr) (hasNull bool, err error) {
	s.values, s.key, s.row = s.values[:0], s.key[:0], s.row[:0]
	for _, e := range exprs {
		v, err := e.EvalStrict(&s.m.env)
		if err != nil {
			return false, err
		}
		s.values = append(s.values, v)
		if hasNull = hasNull || v.IsNull(); s.Kind == algebra.In {
			start := len(s.key)
			s.key = expr.AppendKey(s.key, v)
			s.row = appendComparable(s.row, s.key[start:], v)
		}
	}
	return hasNull, nil
}

// appendComparable appends a field with a value's key, which is empty for NULL.
func appendComparable(dst, key []byte, v value.Value) []byte {
	if v.IsNull() {
		key = nil
	}
	return spill.AppendField(dst, key)
}

// take consumes one row of the subquery.
func (s *subquery) take() error {
	s.rows++
	if s.Kind == algebra.Exists {
		return kv.ErrStop
	}
	hasNull, err := s.evaluate(s.Results)
	switch {
	case err != nil:
		return err
	case s.Kind == algebra.Array:
		return s.array.Add(s.values)
	case s.Kind == algebra.Scalar && s.rows > 1:
		return sqlerr.New(sqlerr.Cardinality, "more than one row returned by a subquery used as an expression")
	case s.Kind == algebra.Scalar:
		s.result = s.values[0].Clone()
		return nil
	case hasNull:
		return s.withNulls.Add(s.m.memory, s.row)
	}
	isNew, err := s.set.AddNew(s.m.memory, s.key)
	if err != nil || !isNew || len(s.Results) == 1 {
		return err
	}
	return s.whole.Add(s.m.memory, s.row)
}

func (s *subquery) read() (err error) {
	if m := s.m; m.undo != nil {
		defer func(reader kv.Reader) { m.reader = reader }(m.reader)
		m.reader = m.undo
	}
	s.clear()
	if s.Kind == algebra.Array {
		s.array = expr.NewArrayFold()
	}
	if err := kv.IgnoreStop(s.run()); err != nil {
		return err
	}
	switch {
	case s.Kind == algebra.Exists:
		s.result = value.NewBool(s.rows > 0)
	case s.Kind == algebra.Array && s.rows == 0:
		s.result = value.NewArray()
	case s.Kind == algebra.Array:
		s.result, err = s.array.Result()
	case s.Kind == algebra.In:
		err = s.set.Optimise(s.m.memory)
	}
	s.renew(s.m, s.Outer)
	return err
}

// eval returns the subquery's value.
func (s *subquery) eval(needles []*expr.Expr) (value.Value, error) {
	if !s.isCurrent(s.m, s.Outer) || s.Random && len(s.Outer) > 0 {
		if err := s.read(); err != nil {
			return value.Value{}, err
		}
	}
	switch {
	case s.Kind != algebra.In:
		return s.result, nil
	case s.rows == 0:
		return value.NewBool(false), nil
	}
	return s.search(needles)
}

// search is IN. As SQL requires, one that finds no match is NULL if there would be one but for NULLs.
func (s *subquery) search(needles []*expr.Expr) (value.Value, error) {
	hasNull, err := s.evaluate(needles)
	if err != nil {
		return value.Value{}, err
	}
	if found, err := s.set.Has(s.key); found || err != nil {
		return value.NewBool(true), err
	}
	if hasNull && len(needles) == 1 {
		return value.Value{}, nil
	}
	err = s.withNulls.Each(s.stopIfPossible)
	if err == nil && hasNull {
		err = s.whole.Each(s.stopIfPossible)
	}
	if errors.Is(err, kv.ErrStop) {
		return value.Value{}, nil
	}
	return value.NewBool(false), err
}

// stopIfPossible stops at a row that agrees with the needles wherever neither is NULL.
func (s *subquery) stopIfPossible(row []byte) error {
	for sought := s.row; len(row) > 0; {
		var a, b []byte
		a, row = spill.CutField(row)
		b, sought = spill.CutField(sought)
		if a != nil && b != nil && !bytes.Equal(a, b) {
			return s.m.tick()
		}
	}
	return kv.ErrStop
}
