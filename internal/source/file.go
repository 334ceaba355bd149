package source

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/duty"
)

// fileIdentity is the identity of every file: what tells files apart is their
// content, and that is in the resume token.
const fileIdentity = "file"

// fileReader reads files in rounds. A round notes every file's size and then
// reads each that far, in the listed order. A bounded read is one round.
type fileReader struct {
	*pauser
	opts   Options
	timing timing
	health *health
	ends   endOffsets

	// mu guards files against Ends. The slice is replaced, never changed.
	mu     sync.Mutex
	files  []*lineFile
	listed time.Time
	// sizing is Ends looking at the files, under mu.
	sizing duty.Cycle
	// rest is the wait after a round that has brought nothing.
	rest time.Duration
	// unlisted holds the positions of files that are not listed now, and may be later.
	unlisted map[change.Partition]change.Position
	// added holds the positions of new files that Read has yet to announce.
	added []change.Position
}

func newFileReader(opts Options, t timing) *fileReader {
	return &fileReader{
		pauser:   newPauser(),
		opts:     opts,
		timing:   t,
		health:   newHealth(opts, t),
		unlisted: map[change.Partition]change.Position{},
	}
}

// relist brings the list of files up to date, and returns the positions of those that it adds.
func (r *fileReader) relist() (added []change.Position, err error) {
	files, err := r.list(r.health)
	if err != nil {
		return nil, err
	}
	old := map[change.Partition]*lineFile{}
	for _, f := range r.files {
		old[f.partition] = f
	}
	for i, f := range files {
		if known := old[f.partition]; known != nil {
			files[i] = known
			delete(old, f.partition)
			continue
		}
		f.pos = r.unlisted[f.partition]
		if f.pos.Identity != "" && f.pos.Identity != fileIdentity {
			return nil, lostf(f.pos, "the position was not read from a file")
		}
		f.pos.Partition = f.partition
		f.pos.Identity = fileIdentity
		added = append(added, f.pos)
		r.ends.raise(f.partition, f.pos.Offset)
	}
	for partition, f := range old {
		r.unlisted[partition] = f.pos
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.files = files
	r.listed = time.Now()
	return added, nil
}

func (r *fileReader) Start(_ context.Context, stored []change.Position) ([]change.Position, error) {
	for _, pos := range stored {
		r.unlisted[pos.Partition] = pos
	}
	positions, err := r.relist()
	if err != nil {
		return nil, err
	}
	if err := r.beginRound(); err != nil {
		return nil, err
	}
	for _, f := range r.files {
		if f.due {
			if err := r.tolerateMissing(f, f.check()); err != nil {
				return nil, err
			}
		}
	}
	return positions, nil
}

// beginRound notes each file's size, and makes those due that have changed. It goes
// through the files backwards to keep their order: a line written to an earlier file
// before a line of a later one is then read in the same round, or an earlier one.
func (r *fileReader) beginRound() error {
	for _, f := range slices.Backward(r.files) {
		info, err := statRegular(f.path)
		if err != nil {
			if err := r.tolerateMissing(f, err); err != nil {
				return err
			}
			continue
		}
		r.health.present(f.partition.Topic)
		f.due = f.due || f.seen == nil || !os.SameFile(f.seen, info) ||
			f.seen.Size() != info.Size() || !f.seen.ModTime().Equal(info.ModTime())
		f.seen = info
		r.ends.raise(f.partition, info.Size())
	}
	return nil
}

// tolerateMissing returns err, unless it says that the file is missing and the reader
// may wait for it.
func (r *fileReader) tolerateMissing(f *lineFile, err error) error {
	if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	f.seen = nil
	f.due = false
	if !r.opts.Bounded && !slices.Contains(r.opts.Topics, f.partition.Topic) {
		return nil // the files of a pattern come and go
	}
	if err := r.health.absent("file", f.partition.Topic); err != nil {
		return fmt.Errorf("%w (looked for %s)", err, f.path)
	}
	return nil
}

func (r *fileReader) Read(ctx context.Context) (*Chunk, error) {
	polled := false // whether a round has begun since the last wait
	for ctx.Err() == nil {
		if len(r.added) > 0 {
			pos := r.added[0]
			r.added = r.added[1:]
			logAdded(r.opts.Log, pos)
			return emptyChunk(pos), nil
		}
		paused := r.paused()
		next := slices.IndexFunc(r.files, func(f *lineFile) bool { return f.due && !paused.has[f.partition] })
		switch {
		case next >= 0:
			chunk, err := r.files[next].read()
			err = r.tolerateMissing(r.files[next], err)
			if err != nil || chunk != nil {
				return chunk, err
			}
		case r.opts.Bounded && !slices.ContainsFunc(r.files, func(f *lineFile) bool { return f.due }):
			return nil, io.EOF
		case r.opts.Bounded:
			paused.await(ctx, nil)
		case polled: // a whole round has brought nothing
			paused.await(ctx, time.After(r.rest))
			polled = false
		default:
			if err := r.nextRound(); err != nil {
				return nil, err
			}
			polled = true
		}
	}
	return nil, ctx.Err()
}

// nextRound begins a round of a live reader, with any files that are new.
func (r *fileReader) nextRound() (err error) {
	began := time.Now()
	defer func() { r.rest = min(max(r.timing.poll, duty.Rest(began)), r.timing.discover) }()
	if time.Since(r.listed) >= r.timing.discover {
		r.added, err = r.relist()
		if err != nil {
			return err
		}
	}
	return r.beginRound()
}

func (r *fileReader) Ends() map[change.Partition]int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sizing.Do(len(r.files), func() {
		for _, f := range r.files {
			if info, err := statRegular(f.path); err == nil {
				r.ends.raise(f.partition, info.Size())
			}
		}
	})
	return r.ends.snapshot()
}

func (r *fileReader) Spans(context.Context) ([]Span, error) {
	files, err := r.list(r.health.failFast())
	if err != nil {
		return nil, err
	}
	spans := make([]Span, len(files))
	for i, f := range files {
		end, token, err := f.end()
		if err != nil {
			return nil, err
		}
		spans[i] = Span{
			First: change.Position{Partition: f.partition, Identity: fileIdentity},
			End:   change.Position{Partition: f.partition, Identity: fileIdentity, Offset: end, ResumeToken: token},
		}
	}
	return spans, nil
}

func (r *fileReader) At(context.Context, time.Time) ([]change.Position, error) {
	return nil, fmt.Errorf("source %q reads files, whose lines have no times; give an offset instead", r.opts.Source.Name)
}

// PositionAt also requires that offset is the start of a line, and computes the resume token there.
func (r *fileReader) PositionAt(span Span, offset int64) (change.Position, error) {
	pos, err := span.positionAt(offset)
	if err != nil {
		return pos, err
	}
	f := &lineFile{path: r.path(pos.Topic), pos: pos}
	err = f.withFile(func(file *os.File, size int64) error {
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

// Continues also checks the resume token, because all files have the same identity.
func (r *fileReader) Continues(span Span, pos change.Position) bool {
	f := &lineFile{path: r.path(pos.Topic), pos: pos}
	return span.reaches(pos) && f.check() == nil
}

func (r *fileReader) Down() bool { return r.health.isDown() }

// Committed does nothing: a file has no one to report to.
func (r *fileReader) Committed([]change.Position) {}

// Close has nothing to do: a file is open only during a call.
func (r *fileReader) Close() {}
