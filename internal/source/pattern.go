package source

import (
	"path/filepath"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/config"
)

// kafkaInternalTopics are those that brokers keep for themselves.
var kafkaInternalTopics = []string{"__consumer_offsets", "__transaction_state", "__share_group_state", "__cluster_metadata"}

// Matches reports whether an entry of Options.Topics takes in a message's topic.
// NATS has its own wildcards. Elsewhere `*` stands for any run of characters, but
// not for one of Kafka's internal topics, nor for more than one element of a path.
func Matches(kind config.SourceKind, pattern, topic string) bool {
	switch {
	case pattern == topic:
		return true
	case kind == config.NATS:
		return covers(pattern, topic)
	case kind == config.File:
		return slices.EqualFunc(pathElements(pattern), pathElements(topic), matchStars)
	}
	return matchStars(pattern, topic) && !slices.Contains(kafkaInternalTopics, topic)
}

func pathElements(path string) []string { return strings.Split(filepath.ToSlash(path), "/") }

func isPattern(entry string) bool { return strings.Contains(entry, "*") }

// matchStars matches a name against a pattern in which `*` is any run of characters.
func matchStars(pattern, name string) bool {
	part, pattern, starred := strings.Cut(pattern, "*")
	if !starred {
		return part == name
	}
	name, ok := strings.CutPrefix(name, part)
	for ok {
		part, pattern, starred = strings.Cut(pattern, "*")
		if !starred {
			return strings.HasSuffix(name, part)
		}
		_, name, ok = strings.Cut(name, part)
	}
	return false
}

// reads reports whether a topic is one of the pipeline's.
func (o *Options) reads(topic string) bool {
	return slices.ContainsFunc(o.Topics, func(entry string) bool { return Matches(o.Source.Kind, entry, topic) })
}
