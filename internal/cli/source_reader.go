package cli

import (
	"context"
	"errors"
	"io"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/registry"
	"github.com/ingestd/ingestd/internal/server/control"
	"github.com/ingestd/ingestd/internal/source"
)

// sourceReader reads a source with no store behind it, and commits nothing.
type sourceReader struct {
	source.Options
	start []change.Position
	// skipTo has the start offsets in files. An offset alone is not enough to seek in a
	// file, so earlier messages are read and skipped.
	skipTo map[change.Partition]int64
}

func (r *sourceReader) spans(ctx context.Context) ([]source.Span, error) {
	opts := r.Options
	opts.Bounded = true
	reader := source.New(opts)
	defer reader.Close()
	return reader.Spans(ctx)
}

func (r *sourceReader) startAtEnds(ctx context.Context) error {
	spans, err := r.spans(ctx)
	for _, span := range spans {
		r.start = append(r.start, span.End)
	}
	return err
}

// startAtStored leaves the data directory alone, since to open it is to write to it.
func (r *sourceReader) startAtStored(ctx context.Context, dataDir string) error {
	r.skipTo = map[change.Partition]int64{}
	err := control.Call(ctx, dataDir, &control.Request{Status: true}, func(reply *control.Reply) error {
		for _, p := range reply.Status.Pipelines {
			for _, stored := range p.Partitions {
				at := change.Partition{Topic: stored.Topic, ID: stored.Partition}
				switch {
				case p.Name != r.Pipeline:
				case r.Source.Kind == config.File:
					r.skipTo[at] = stored.Offset
				default:
					r.start = append(r.start, change.Position{Partition: at, Offset: stored.Offset})
				}
			}
		}
		return nil
	})
	if errors.Is(err, control.ErrNoDaemon) {
		return errors.New("--from stored asks the daemon for its offsets, and none is running")
	}
	return err
}

// errStopReading is how a visitor ends sourceReader.each early.
var errStopReading = errors.New("enough has been read")

// each visits the messages as JSON. One that could not be translated comes as it was, with the reason.
func (r *sourceReader) each(ctx context.Context, visit func(m *change.Message, fault error) error) error {
	reader := source.New(r.Options)
	defer reader.Close()
	if _, err := reader.Start(ctx, r.start); err != nil {
		return err
	}
	var schemas *registry.Client
	var translator *registry.Translator
	if settings := r.Source.Registry; settings != nil {
		schemas = registry.New(*settings, r.Bounded, r.Log)
		translator = schemas.NewTranslator()
	}
	for {
		chunk, err := reader.Read(ctx)
		if err == nil && schemas != nil {
			err = schemas.Fetch(ctx, chunk.Messages)
		}
		for i := 0; err == nil && i < len(chunk.Messages); i++ {
			m := &chunk.Messages[i]
			m.Partition = chunk.End.ID
			if m.Offset < r.skipTo[chunk.End.Partition] {
				continue
			}
			plain := m
			var fault error
			if translator != nil {
				plain, fault = translator.Translate(m)
				if fault != nil {
					plain = m
				}
			}
			err = visit(plain, fault)
		}
		if errors.Is(err, io.EOF) || errors.Is(err, errStopReading) {
			return nil
		}
		if err != nil {
			return err
		}
		if chunk.Release != nil {
			chunk.Release()
		}
	}
}
