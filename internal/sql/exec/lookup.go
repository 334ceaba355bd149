package exec

import "github.com/ingestd/ingestd/internal/kv"

// lookups finds the keys of one keyspace for a scan: a few through the reader, and any more through a cursor.
type lookups struct {
	m             *machine
	mostlyPresent bool
	count         int
	cursor        kv.Cursor
}

// fewLookups cost less than a cursor does.
const fewLookups = 3

// find returns a value that is valid until the next call.
func (l *lookups) find(key []byte) (value []byte, err error) {
	if l.cursor != nil {
		return l.cursor.Find(key)
	}
	cursors, ok := l.m.reader.(kv.Cursors)
	if l.count++; !ok || l.count <= fewLookups {
		return l.m.reader.Get(key)
	}
	if l.cursor, err = cursors.Cursor(l.mostlyPresent); err != nil {
		l.cursor = nil
		return nil, err
	}
	l.m.cursors = append(l.m.cursors, l)
	return l.cursor.Find(key)
}

func (l *lookups) close() {
	_ = l.cursor.Close() // a look-up has reported any error
	l.cursor = nil
	l.count = 0
}
