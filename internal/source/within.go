package source

import (
	"fmt"

	"github.com/ingestd/ingestd/internal/change"
)

// positionAt returns the position at an offset in the span, with no resume token.
func (s Span) positionAt(offset int64) (change.Position, error) {
	pos := s.First
	pos.Offset = offset
	pos.ResumeToken = 0
	if offset < s.First.Offset || offset > s.End.Offset {
		return pos, fmt.Errorf("%q partition %d has no offset %d: it runs from %d to %d", pos.Topic, pos.ID, offset, s.First.Offset, s.End.Offset)
	}
	return pos, nil
}

// reaches reports whether the span has the identity of pos and does not end before it.
func (s Span) reaches(pos change.Position) bool {
	return pos.Identity == s.End.Identity && pos.Offset <= s.End.Offset
}
