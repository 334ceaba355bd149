package source

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/bits"
	"os"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/internal/change"
)

// A file's resume token at an offset is a hash of the first headBytes and the last
// tailBytes before that offset. It depends on nothing after the offset, so
// appending leaves it alone, and checking it costs the same in a file of any
// size. An edit between the two parts that keeps the length goes unseen.
const (
	headBytes = 64 << 10
	tailBytes = 1 << 10
)

const utf8BOM = "\xef\xbb\xbf"

const (
	// heldLineBytes is the most of one line that is held in memory: enough to show
	// that its message is over the limit.
	heldLineBytes = change.MaxMessageBytes + int64(len(utf8BOM)+len("\r\n"))
	// maxLineBytes is how far a line's end is looked for.
	maxLineBytes = 256 << 20
)

// lineFile reads one JSON Lines file. Each read opens the path anew and checks
// the resume token, so a file that is swapped or rewritten at any time is noticed.
type lineFile struct {
	path      string
	partition change.Partition
	// final says that a last line with no newline is whole.
	final bool

	pos  change.Position
	line int64 // the line at pos, or zero where unknown
	head fileHead

	seen fs.FileInfo // the file as the round began
	due  bool        // whether the round has more to do here
}

// fileHead caches the start of a file, and hashes it incrementally.
type fileHead struct {
	data   []byte
	hashed int // how many bytes of data are in digest and sum
	digest xxhash.Digest
	sum    uint64
}

func (h *fileHead) load(file *os.File, size int64) error {
	n := int(min(size, headBytes))
	if cap(h.data) < n {
		h.data = make([]byte, headBytes)
	}
	h.data = h.data[:n]
	h.hashed = 0
	h.digest.Reset()
	_, err := file.ReadAt(h.data, 0)
	return err
}

// tokenAt returns the resume token at offset, given bytes that end there. Between loads,
// offsets must not fall.
func (h *fileHead) tokenAt(offset int64, before []byte) uint64 {
	if offset == 0 {
		return 0
	}
	if n := int(min(offset, headBytes)); n > h.hashed {
		_, _ = h.digest.Write(h.data[h.hashed:n]) // a hash cannot fail
		h.hashed = n
		h.sum = h.digest.Sum64()
	}
	tail := xxhash.Sum64(before[max(len(before)-tailBytes, 0):])
	return (h.sum ^ bits.RotateLeft64(tail, 32)) | 1 // zero would mean no token
}

// statRegular refuses pipes and the like, which have no offsets to resume at
// and may block when opened.
func statRegular(path string) (fs.FileInfo, error) {
	info, err := os.Stat(path)
	if err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file", path)
	}
	return info, err
}

// withFile opens the file and loads its head for use.
func (f *lineFile) withFile(use func(file *os.File, size int64) error) error {
	if _, err := statRegular(f.path); err != nil {
		return err
	}
	file, err := os.Open(f.path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }() // nothing was written
	info, err := file.Stat()
	if err == nil {
		err = f.head.load(file, info.Size())
	}
	if err == nil {
		err = use(file, info.Size())
	}
	if errors.Is(err, io.EOF) {
		return f.errShrank()
	}
	return err
}

func (f *lineFile) errShrank() error {
	return lostf(f.pos, "the file was truncated or replaced while it was being read")
}

// window reads the tail that the resume token covers into buf.data[:at], and up to want
// bytes from the position on after it. It fails if the token no longer matches.
func (f *lineFile) window(file *os.File, size, want int64) (buf *buffer, at int, err error) {
	if size < f.pos.Offset {
		return nil, 0, lostf(f.pos, "the file was truncated or replaced: it has only %d bytes", size)
	}
	at = int(min(f.pos.Offset, tailBytes))
	n := at + int(min(want, size-f.pos.Offset))
	buf = newBuffer(n)
	buf.data = buf.data[:n]
	if _, err := file.ReadAt(buf.data, f.pos.Offset-int64(at)); err != nil {
		return nil, 0, err
	}
	if f.pos.ResumeToken != 0 && f.pos.ResumeToken != f.head.tokenAt(f.pos.Offset, buf.data[:at]) {
		return nil, 0, lostf(f.pos, "the file was replaced: its content before this offset has changed")
	}
	if isUTF16(f.head.data) {
		return nil, 0, fmt.Errorf("%s is in UTF-16; convert it to UTF-8, for example with iconv -f UTF-16 -t UTF-8", f.path)
	}
	return buf, at, nil
}

// isUTF16 looks for a BOM, or for one zero byte in each of the
// first two pairs, as ASCII characters have in UTF-16.
func isUTF16(head []byte) bool {
	if bytes.HasPrefix(head, []byte("\xff\xfe")) || bytes.HasPrefix(head, []byte("\xfe\xff")) {
		return true
	}
	return len(head) >= 4 && (head[0] == 0) != (head[1] == 0) && (head[2] == 0) != (head[3] == 0)
}

// check verifies the position against the file.
func (f *lineFile) check() error {
	return f.withFile(func(file *os.File, size int64) error {
		buf, _, err := f.window(file, size, 0)
		if err != nil {
			return err
		}
		buf.release()
		return nil
	})
}

// end returns the file's size and the resume token there.
func (f *lineFile) end() (offset int64, token uint64, err error) {
	err = f.withFile(func(file *os.File, size int64) error {
		tail := make([]byte, min(size, tailBytes))
		_, err := file.ReadAt(tail, size-int64(len(tail)))
		offset, token = size, f.head.tokenAt(size, tail)
		return err
	})
	return offset, token, err
}

// read returns the next lines that begin within the size that the round saw, or
// nil if none is whole. It clears due when the round is done with the file.
func (f *lineFile) read() (chunk *Chunk, err error) {
	err = f.withFile(func(file *os.File, size int64) error {
		buf, at, err := f.window(file, size, chunkBytes-tailBytes)
		if err != nil {
			return err
		}
		if f.final && size < f.seen.Size() {
			return f.errShrank()
		}
		if f.line == 0 && f.pos.Offset <= int64(len(f.head.data)) {
			f.line = 1 + int64(bytes.Count(f.head.data[:f.pos.Offset], []byte{'\n'}))
		}
		reached := f.pos.Offset + int64(len(buf.data)-at)
		if reached < size && bytes.IndexByte(buf.data[at:], '\n') < 0 {
			reached, err = f.findLineEnd(file, size, reached, buf.data)
			buf.release()
			if err != nil {
				return err
			}
			buf, at, err = f.window(file, size, min(reached-f.pos.Offset, heldLineBytes))
			if err != nil {
				return err
			}
			if reached-f.pos.Offset > heldLineBytes {
				chunk, err = f.cutLine(file, buf, at, reached)
				return err
			}
		}
		chunk = f.split(buf, at, f.final && reached == size)
		return nil
	})
	if err == nil {
		f.due = chunk != nil && f.pos.Offset < f.seen.Size()
	}
	return chunk, err
}

// findLineEnd returns the offset after the first newline at or past from, or
// the size if there is none. It holds no more of the line than scratch does.
func (f *lineFile) findLineEnd(file *os.File, size, from int64, scratch []byte) (int64, error) {
	found := false
	for from < size && !found {
		part := scratch[:min(int64(len(scratch)), size-from)]
		if _, err := file.ReadAt(part, from); err != nil {
			return 0, err
		}
		if i := bytes.IndexByte(part, '\n'); i >= 0 {
			part = part[:i+1]
			found = true
		}
		from += int64(len(part))
		if from-f.pos.Offset > maxLineBytes {
			return 0, fmt.Errorf("%s: the line at offset %d is longer than %d MiB, and the limit is %d MiB; the file must hold one JSON value a line",
				f.path, f.pos.Offset, maxLineBytes>>20, change.MaxMessageBytes>>20)
		}
	}
	return from, nil
}

// cutLine makes a chunk of the line that begins at buf.data[at] and is too long
// for it, or returns nil if the line is not whole. Its message is one byte over
// the limit, so that it is refused, and can be skipped, like any other bad one.
func (f *lineFile) cutLine(file *os.File, buf *buffer, at int, next int64) (*Chunk, error) {
	tail := make([]byte, tailBytes)
	if _, err := file.ReadAt(tail, next-tailBytes); err != nil {
		return nil, err
	}
	ended := tail[tailBytes-1] == '\n'
	if !ended && !f.final || f.pos.Offset >= f.seen.Size() {
		return nil, nil
	}
	token := f.head.tokenAt(next, tail)
	buf.messages = append(buf.messages, change.Message{
		Topic: f.partition.Topic, Value: buf.data[at:][:change.MaxMessageBytes+1],
		Offset: f.pos.Offset, Next: next, ResumeToken: token, Line: f.line,
	})
	f.pos.Offset, f.pos.ResumeToken = next, token
	if ended && f.line > 0 {
		f.line++
	}
	return buf.chunk(f.pos), nil
}

// split turns the whole lines in buf.data[at:] into a chunk, and moves the
// position past them. With last, the bytes after the last newline are a line too.
func (f *lineFile) split(buf *buffer, at int, last bool) *Chunk {
	start := f.pos.Offset
	stop := f.seen.Size()
	for at < len(buf.data) && f.pos.Offset < stop && len(buf.messages) < chunkMessages {
		value, _, ended := bytes.Cut(buf.data[at:], []byte{'\n'})
		length := len(value)
		if ended {
			length++
		} else if !last {
			break
		}
		if f.pos.Offset == 0 {
			value = bytes.TrimPrefix(value, []byte(utf8BOM))
		}
		if n := len(value); n > 0 && value[n-1] == '\r' {
			value = value[:n-1]
		}
		value = value[:min(len(value), change.MaxMessageBytes+1)]
		at += length
		next := f.pos.Offset + int64(length)
		if !isBlank(value) {
			buf.messages = append(buf.messages, change.Message{
				Topic:       f.partition.Topic,
				Value:       value[:len(value):len(value)],
				Offset:      f.pos.Offset,
				Next:        next,
				ResumeToken: f.head.tokenAt(next, buf.data[:at]),
				Line:        f.line,
			})
		}
		f.pos.Offset = next
		if ended && f.line > 0 {
			f.line++
		}
	}
	if f.pos.Offset == start {
		buf.release()
		return nil
	}
	f.pos.ResumeToken = f.head.tokenAt(f.pos.Offset, buf.data[:at])
	return buf.chunk(f.pos)
}

func isBlank(line []byte) bool {
	for _, c := range line {
		if c != ' ' && c != '\t' && c != '\r' {
			return false
		}
	}
	return true
}
