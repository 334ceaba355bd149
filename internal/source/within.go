package source

import (
	"fmt"
	"os"

	"github.com/ingestd/ingestd/internal/change"
)

// Within returns the position at an offset of one of the reader's spans, or says why reading cannot start there.
func Within(r Reader, span Span, offset int64) (change.Position, error) {
	pos := span.First
	if pos.Offset, pos.ResumeToken = offset, 0; offset < span.First.Offset || offset > span.End.Offset {
		return pos, fmt.Errorf("%q partition %d has no offset %d: it runs from %d to %d", pos.Topic, pos.ID, offset, span.First.Offset, span.End.Offset)
	}
	files, ok := r.(*fileReader)
	if !ok {
		return pos, nil
	}
	f := &lineFile{path: files.path(pos.Topic), pos: pos}
	err := f.withFile(func(file *os.File, size int64) error {
		before := make([]byte, min(offset, tailBytes))
		if _, err := file.ReadAt(before, offset-int64(len(before))); err != nil {
			return err
		}
		if offset > 0 && offset < size && before[len(before)-1] != '\n' {
			return fmt.Errorf("offset %d of %q is within a line; in a file an offset is the number of bytes before a line", offset, pos.Topic)
		}
		pos.ResumeToken = f.head.tokenAt(offset, before)
		return nil
	})
	return pos, err
}

// Continues reports whether a span of the reader's is of the same topic or file that a position was read from.
func Continues(r Reader, span Span, pos change.Position) bool {
	if pos.Identity != span.End.Identity || pos.Offset > span.End.Offset {
		return false
	}
	files, ok := r.(*fileReader)
	return !ok || (&lineFile{path: files.path(pos.Topic), pos: pos}).check() == nil
}
