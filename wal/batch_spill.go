package wal

import "github.com/ingestd/ingestd/internal/spill"

// spilledFrames are the first frames of a batch that has outgrown memory. They enter the WAL only with the commit record.
type spilledFrames struct {
	file   *spill.File
	frames []spilledFrame
	bytes  int
}

type spilledFrame struct {
	block spill.Block
	// length is less than the block's if a rollback has cut the frame short.
	length int
}

// Spill moves the records so far to a temporary file. After an error they are where they were.
func (b *Batch) Spill(space *spill.Space) (err error) {
	s := &b.spilled
	if s.file == nil {
		if s.file, err = space.Create(); err != nil {
			return err
		}
	}
	frames := s.frames
	for _, page := range b.frames.Pages {
		block, err := s.file.Append(page)
		if err != nil {
			return err
		}
		frames = append(frames, spilledFrame{block, len(page)})
	}
	s.frames = frames
	s.bytes += b.frames.Used()
	b.frames.Truncate(0)
	return nil
}

// truncate keeps so many frames, the last of them with a length.
func (s *spilledFrames) truncate(frames, lastLen int) {
	s.frames = s.frames[:frames]
	if frames > 0 {
		s.frames[frames-1].length = lastLen
	}
	s.bytes = 0
	for _, f := range s.frames {
		s.bytes += f.length
	}
}

// eachFrame visits the batch's frames, each with room for its header. The last is in memory, since the commit record follows any Spill.
func (b *Batch) eachFrame(visit func(frame []byte, last bool) error) (err error) {
	var buffer []byte
	for _, f := range b.spilled.frames {
		if buffer, err = b.spilled.file.Read(f.block, buffer); err != nil {
			return err
		}
		if err := visit(buffer[:f.length], false); err != nil {
			return err
		}
	}
	for i, page := range b.frames.Pages {
		if err := visit(page, i == len(b.frames.Pages)-1); err != nil {
			return err
		}
	}
	return nil
}

// Release frees the batch's memory and its temporary file. Its counts stay.
func (b *Batch) Release() {
	b.frames.Truncate(0)
	b.spilled.file.Close()
	b.spilled = spilledFrames{}
}
