package exec

import (
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/spill"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// subquery runs a Subquery, and keeps its result unless it is correlated.
type subquery struct {
	*plan.Subquery
	m    *machine
	run  step
	done bool

	rows  int
	first value.Value
	// values and hasNull are those of an IN.
	values  spill.Map
	hasNull bool
	key     []byte
}

func (m *machine) subquery(n *plan.Subquery) *subquery {
	s := &subquery{Subquery: n, m: m}
	s.run = m.compile(n.Root, s.take)
	return s
}

func (s *subquery) clear() {
	s.done = false
	s.rows = 0
	s.first = value.Value{}
	s.hasNull = false
	s.values.Close()
}

// take consumes one row of the subquery.
func (s *subquery) take() error {
	s.rows++
	if s.Result == nil {
		return kv.ErrStop
	}
	v, err := s.Result.EvalStrict(&s.m.env)
	switch {
	case err != nil:
		return err
	case s.Needle == nil && s.rows > 1:
		return sqlerr.New(sqlerr.Cardinality, "more than one row returned by a subquery used as an expression")
	case s.Needle == nil:
		s.first = v.Clone()
	case v.IsNull():
		s.hasNull = true
	default:
		s.key = value.AppendKey(s.key[:0], v)
		_, err = s.values.AddNew(s.m.memory, s.key)
	}
	return err
}

func (s *subquery) read() error {
	if m := s.m; m.undo != nil {
		defer func(reader kv.Reader) { m.reader = reader }(m.reader)
		m.reader = m.undo
	}
	if err := kv.IgnoreStop(s.run()); err != nil {
		return err
	}
	return s.values.Optimise(s.m.memory)
}

// eval returns the subquery's value. As SQL requires, an IN that finds no match among values that
// include a NULL is NULL.
func (s *subquery) eval() (value.Value, error) {
	if !s.done || s.Correlated {
		s.clear()
		if err := s.read(); err != nil {
			return value.Value{}, err
		}
		s.done = true
	}
	switch {
	case s.Result == nil:
		return value.NewBool(s.rows > 0), nil
	case s.Needle == nil:
		return s.first, nil
	case s.rows == 0:
		return value.NewBool(false), nil
	}
	needle, err := s.Needle.EvalStrict(&s.m.env)
	if err != nil || needle.IsNull() {
		return value.Value{}, err
	}
	s.key = value.AppendKey(s.key[:0], needle)
	found, err := s.values.Has(s.key)
	if !found && s.hasNull {
		return value.Value{}, err
	}
	return value.NewBool(found), err
}
