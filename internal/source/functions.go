package source

import "github.com/ingestd/ingestd/internal/change"

// Down calls r.Down.
func Down(r Reader) bool { return r.Down() }

// Within calls r.Within.
func Within(r Reader, span Span, offset int64) (change.Position, error) {
	return r.Within(span, offset)
}

// Continues calls r.Continues.
func Continues(r Reader, span Span, pos change.Position) bool { return r.Continues(span, pos) }
