package consume

import (
	"cmp"
	"context"
	"io"
	"slices"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/duty"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/pipeline/internal/exchange"
)

// input is where a consumer's chunks come from.
type input interface {
	next(context.Context) (exchange.Chunk, error)
	// backlog reports whether much more can be read at once.
	backlog() bool
}

// sourceInput reads a source as it is.
type sourceInput struct {
	reader source.Reader
	// read is how far each partition has been read.
	read map[change.Partition]int64
	// lag goes by the ends that it has last had the time to ask for.
	lag      int64
	counting duty.Cycle
}

func newSourceInput(reader source.Reader, from []change.Position) *sourceInput {
	in := &sourceInput{reader: reader, read: map[change.Partition]int64{}}
	for _, p := range from {
		in.read[p.Partition] = p.Offset
	}
	return in
}

// Read implements exchange.Source.
func (in *sourceInput) Read(ctx context.Context) (*source.Chunk, error) {
	chunk, err := in.reader.Read(ctx)
	if err != nil {
		return nil, err
	}
	in.lag = max(0, in.lag-(chunk.End.Offset-in.read[chunk.End.Partition]))
	in.read[chunk.End.Partition] = chunk.End.Offset
	return chunk, nil
}

// Lag implements exchange.Source.
func (in *sourceInput) Lag() int64 {
	in.counting.Do(len(in.read), func() {
		in.lag = 0
		for partition, end := range in.reader.Ends() {
			in.lag += max(0, end-in.read[partition])
		}
	})
	return in.lag
}

func (in *sourceInput) next(ctx context.Context) (exchange.Chunk, error) {
	chunk, err := in.Read(ctx)
	return exchange.Chunk{Chunk: chunk}, err
}

func (in *sourceInput) backlog() bool { return in.Lag() >= BacklogOffsets }

// replayInput reads a source up to some positions, for a shadow.
type replayInput struct {
	*sourceInput
	until map[change.Partition]change.Position
}

// Remaining returns how many offsets lie between some offsets and the positions to read up to.
func Remaining(from map[change.Partition]int64, until map[change.Partition]change.Position) (offsets int64) {
	for partition, end := range until {
		offsets += max(0, end.Offset-from[partition])
	}
	return offsets
}

func (in *replayInput) next(ctx context.Context) (exchange.Chunk, error) {
	for Remaining(in.read, in.until) > 0 {
		chunk, err := in.reader.Read(ctx)
		if err != nil {
			return exchange.Chunk{}, err
		}
		partition := chunk.End.Partition
		end := in.until[partition]
		if in.read[partition] >= end.Offset {
			continue
		}
		if chunk.End.Offset > end.Offset {
			n, _ := slices.BinarySearchFunc(chunk.Messages, end.Offset, func(m change.Message, offset int64) int { return cmp.Compare(m.Offset, offset) })
			chunk.Messages = chunk.Messages[:n]
			chunk.End = end
		}
		in.read[partition] = chunk.End.Offset
		return exchange.Chunk{Chunk: chunk}, nil
	}
	return exchange.Chunk{}, io.EOF
}

// exchangeInput reads a pipeline whose messages travel between shards.
type exchangeInput struct {
	source *sourceInput
	topic  string
	reader *exchange.Reader
}

func (in *exchangeInput) next(ctx context.Context) (exchange.Chunk, error) {
	return in.reader.Read(ctx)
}

func (in *exchangeInput) backlog() bool {
	if in.reader.Buffered() {
		return true
	}
	for partition, end := range in.source.reader.Ends() {
		unread := end - in.source.read[partition]
		// An offset of the exchange topic stands for many events, but its last may be only a commit marker.
		if unread > 1 || unread > 0 && partition.Topic != in.topic {
			return true
		}
	}
	return false
}
