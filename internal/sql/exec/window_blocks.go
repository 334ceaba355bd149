package exec

import (
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/value"
)

// A block is the rows of a partition from start on, as many as a power of blockRows. An aggregate's state for one is
// computed once, and merged into each frame that covers it. So a moving frame costs the logarithm of its size.
type block struct{ start, size int }

const blockRows = 16

// addRows gives a fold the rows of a span, in blocks of less than limit rows.
func (c *windowCall) addRows(fold expr.Accumulator, s span, limit int) error {
	for row := s.start; row < s.end; {
		size := 1
		for next := blockRows; c.merges && next < limit && row%next == 0 && row+next <= s.end; next *= blockRows {
			size = next
		}
		if err := c.addBlock(fold, block{row, size}); err != nil {
			return err
		}
		row += size
	}
	return nil
}

func (c *windowCall) addBlock(fold expr.Accumulator, b block) error {
	if err := c.w.tick(); err != nil {
		return err
	}
	if b.size > 1 {
		state, err := c.stateOf(b)
		if err != nil {
			return err
		}
		return expr.Merge(fold, state)
	}
	if !c.counts[b.start] {
		return nil
	}
	return fold.Add(c.inputs[b.start*c.width : (b.start+1)*c.width])
}

func (c *windowCall) stateOf(b block) (state value.Value, err error) {
	if state, known := c.states[b]; known {
		return state, nil
	}
	fold := c.Aggregate.New()
	if err = c.addRows(fold, span{b.start, b.start + b.size}, b.size); err != nil {
		return state, err
	}
	if state, err = expr.StateOf(fold); err != nil {
		return state, err
	}
	if c.states == nil {
		c.states = map[block]value.Value{}
	}
	c.states[b] = state
	return state, c.w.share.Hold(c.w.memory, mapOverhead+state.Size())
}
