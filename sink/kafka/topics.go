package kafka

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
)

const (
	// defaultMessageBytes is the brokers' default, for a topic whose settings cannot be read.
	defaultMessageBytes = 1_048_588
	maxMessageBytes     = 64 << 20
	maxTopicName        = 249
)

// topic is what the cluster says of a topic. One that is made again has another ID.
type topic struct {
	ID         string `json:"id"`
	Partitions int    `json:"partitions"`
}

// bookmarkTopic has a prefix, so that no pattern for the data topics matches it. Sinks
// do not share one, as an open transaction of one would block the others' reads.
func bookmarkTopic(data string) string {
	name := "_ingestd." + data
	if len(name) > maxTopicName {
		suffix := fmt.Sprintf(".%016x", xxhash.Sum64String(data))
		name = name[:maxTopicName-len(suffix)] + suffix
	}
	return name
}

// describe sends its own metadata request, because the admin client answers from a cache.
func (s *sink) describe(ctx context.Context, name string) (topic, error) {
	request := kmsg.NewPtrMetadataRequest()
	request.Topics = []kmsg.MetadataRequestTopic{{Topic: &name}}
	response, err := request.RequestWith(ctx, s.client)
	if err != nil {
		return topic{}, err
	}
	if len(response.Topics) != 1 {
		return topic{}, errors.New("the cluster did not describe it")
	}
	t := response.Topics[0]
	if t.ErrorCode == 0 && len(t.Partitions) == 0 {
		return topic{}, kerr.LeaderNotAvailable
	}
	return topic{ID: fmt.Sprintf("%x", t.TopicID), Partitions: len(t.Partitions)}, kerr.ErrorForCode(t.ErrorCode)
}

// ensureTopic creates a topic only if it is missing, so that using an existing one needs
// no Create permission.
func (s *sink) ensureTopic(ctx context.Context, name string, partitions int32, settings map[string]*string) (t topic, err error) {
	err = s.call(ctx, fmt.Sprintf("find or create %q", name), func(ctx context.Context) error {
		t, err = s.describe(ctx, name)
		if errors.Is(err, kerr.UnknownTopicOrPartition) {
			_, err = kadm.NewClient(s.client).CreateTopic(ctx, partitions, -1, settings, name)
			if err != nil && !errors.Is(err, kerr.TopicAlreadyExists) {
				return err
			}
			t, err = s.describe(ctx, name)
		}
		for kerr.IsRetriable(err) { // brokers take a moment to learn of it
			time.Sleep(50 * time.Millisecond)
			t, err = s.describe(ctx, name)
		}
		return err
	})
	return t, err
}

func (s *sink) prepareTopics(ctx context.Context) (err error) {
	partitions := int32(s.Partitions)
	if partitions == 0 {
		partitions = -1 // the brokers' default
	}
	s.topic, err = s.ensureTopic(ctx, s.Topic, partitions, map[string]*string{"cleanup.policy": new("delete")})
	if err != nil {
		return err
	}
	// The newest segment is never compacted, and 50 MiB is the least that some hosted clusters allow.
	settings := map[string]*string{"cleanup.policy": new("compact"), "segment.bytes": new(strconv.Itoa(50 << 20))}
	_, err = s.ensureTopic(ctx, bookmarkTopic(s.Topic), 1, settings)
	if err != nil {
		return err
	}
	return s.call(ctx, "use it", s.readSettings)
}

// readSettings reads the topic's size limit and refuses a compacted topic. Without the
// DescribeConfigs permission it assumes the defaults.
func (s *sink) readSettings(ctx context.Context) error {
	described, err := kadm.NewClient(s.client).DescribeTopicConfigs(ctx, s.Topic)
	if _, denied := errors.AsType[*kadm.AuthError](err); err != nil && !denied {
		return err
	}
	for _, resource := range described {
		for _, setting := range resource.Configs {
			text := setting.MaybeValue()
			switch setting.Key {
			case "max.message.bytes":
				if n, err := strconv.ParseInt(text, 10, 32); err == nil {
					s.messageBytes.Store(int32(min(max(n, 1<<10), maxMessageBytes)))
				}
			case "cleanup.policy":
				if strings.Contains(text, "compact") {
					return errors.New("it is compacted, which would drop changes; set its cleanup.policy to delete")
				}
			}
		}
	}
	return nil
}

// sumEndOffsets returns an upper bound on the number of changes ever written to the topic.
func (s *sink) sumEndOffsets(ctx context.Context) (n int64, err error) {
	err = s.call(ctx, "list its offsets", func(ctx context.Context) error {
		for {
			ends, err := kadm.NewClient(s.client).ListEndOffsets(ctx, s.Topic)
			if err == nil {
				err = ends.Error()
			}
			if !kerr.IsRetriable(err) {
				ends.Each(func(o kadm.ListedOffset) { n += o.Offset })
				return err
			}
			time.Sleep(50 * time.Millisecond)
		}
	})
	return n, err
}
