package spill

import (
	"bytes"
	"errors"

	"github.com/ingestd/ingestd/internal/kv"
)

// entry is a key and its value. In a Tree a nil value is a delete.
type entry struct{ key, value []byte }

// source is entries in order.
type source interface {
	// read sets the next entry, which is valid until the next call, or returns kv.ErrStop.
	read(into *entry) error
}

// merger yields the entries of its sources in order. Of equal keys, that of the earlier source comes first.
type merger struct {
	sources []source
	reverse bool

	// heap has the next entry of each source that has one, with the first at the top.
	heap    []head
	started bool
}

type head struct {
	entry
	source int
}

// next returns an entry that is valid until the next call, or nil at the end.
func (m *merger) next() (*head, error) {
	switch {
	case !m.started:
		if err := m.start(); err != nil {
			return nil, err
		}
	case len(m.heap) > 0:
		top := &m.heap[0]
		if err := m.sources[top.source].read(&top.entry); errors.Is(err, kv.ErrStop) {
			*top = m.heap[len(m.heap)-1]
			m.heap = m.heap[:len(m.heap)-1]
		} else if err != nil {
			return nil, err
		}
		m.siftDown(0)
	}
	if len(m.heap) == 0 {
		return nil, nil
	}
	return &m.heap[0], nil
}

func (m *merger) start() error {
	m.started = true
	m.heap = m.heap[:0]
	for i, s := range m.sources {
		m.heap = append(m.heap, head{source: i})
		last := len(m.heap) - 1
		if err := s.read(&m.heap[last].entry); errors.Is(err, kv.ErrStop) {
			m.heap = m.heap[:last]
		} else if err != nil {
			return err
		}
	}
	for i := len(m.heap)/2 - 1; i >= 0; i-- {
		m.siftDown(i)
	}
	return nil
}

func (m *merger) siftDown(at int) {
	for {
		first := at
		for child := 2*at + 1; child <= 2*at+2 && child < len(m.heap); child++ {
			if m.precedes(&m.heap[child], &m.heap[first]) {
				first = child
			}
		}
		if first == at {
			return
		}
		m.heap[at], m.heap[first] = m.heap[first], m.heap[at]
		at = first
	}
}

func (m *merger) precedes(a, b *head) bool {
	order := bytes.Compare(a.key, b.key)
	if order == 0 {
		return a.source < b.source
	}
	return order < 0 != m.reverse
}
