package cli

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/source"
)

const (
	// maxSampleBytes bounds what is kept of one topic, or of one pattern of subjects.
	maxSampleBytes = 16 << 20
	// subjectsPerPattern is how many topics' worth of messages is read of a pattern of subjects, which cannot be listed.
	subjectsPerPattern = 100
)

// sample adds the first messages of each topic that a pattern matches.
func sample(ctx context.Context, opts source.Options, pattern string, count int, samples map[string][]change.Message) error {
	opts.Topics = []string{pattern}
	topics := opts.Topics
	limit := count
	if opts.Source.Kind != config.NATS {
		spans, err := (&sourceReader{Options: opts}).spans(ctx)
		if err != nil {
			return err
		}
		topics = nil
		for _, span := range spans {
			topics = append(topics, span.First.Topic)
		}
		slices.Sort(topics)
	} else if strings.ContainsAny(pattern, "*>") {
		limit *= subjectsPerPattern
	}
	for _, topic := range slices.Compact(topics) {
		if limit == count {
			samples[topic] = nil // even an empty one may have its table in the dump
		}
		opts.Topics = []string{topic}
		read, size := 0, 0
		err := (&sourceReader{Options: opts}).each(ctx, func(m *change.Message, fault error) error {
			if fault != nil {
				return fmt.Errorf("%q, partition %d, offset %d: %w", m.Topic, m.Partition, m.Offset, fault)
			}
			if len(samples[m.Topic]) < count {
				kept := *m
				kept.Topic = strings.Clone(m.Topic)
				kept.Key = bytes.Clone(m.Key)
				kept.Value = bytes.Clone(m.Value)
				kept.Headers = nil
				samples[kept.Topic] = append(samples[kept.Topic], kept)
				size += len(m.Key) + len(m.Value)
			}
			read++
			if read == limit || size > maxSampleBytes {
				return errStopReading
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// exists reports whether a broker has a topic that can be read.
func exists(ctx context.Context, opts source.Options, topic string) bool {
	if opts.Source.Kind == config.File {
		return false
	}
	opts.Topics = []string{topic}
	err := (&sourceReader{Options: opts}).each(ctx, func(*change.Message, error) error { return errStopReading })
	return err == nil
}
