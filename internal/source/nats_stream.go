package source

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ingestd/ingestd/internal/broker"
	"github.com/ingestd/ingestd/internal/change"
)

// natsStream is a stream's info at one moment, with a handle to ask about its messages.
type natsStream struct {
	handle    jetstream.Stream
	info      *jetstream.StreamInfo
	subjects  []string // the pipeline's
	compacted bool
}

// natsError names the stream in err, and makes it permanent if the request was invalid.
func natsError(stream string, err error) error {
	var refusal *jetstream.APIError
	if errors.As(err, &refusal) && refusal.Code == http.StatusBadRequest || errors.Is(err, jetstream.ErrInvalidStreamName) {
		return permanentf("stream %q: %w", stream, err)
	}
	return fmt.Errorf("stream %q: %w", stream, err)
}

// describe returns the stream. If it is missing, describe tells health and
// returns nil.
func (r *natsReader) describe(ctx context.Context, health *health) (*natsStream, error) {
	name := r.opts.Source.Stream
	if !r.js.Conn().IsConnected() {
		if refusal := r.refusal.Load(); refusal != nil {
			// A server whose auth service is down refuses every client until it is back.
			return nil, &broker.Refusal{Cause: refusal.Error(), MayPass: true}
		}
		return nil, errDisconnected
	}
	handle, err := r.js.Stream(ctx, name)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		return nil, health.absent("stream", name)
	}
	if err != nil {
		return nil, natsError(name, err)
	}
	health.present(name)
	info := handle.CachedInfo()
	// Only the leader's answers count: a replica that lags would deny messages
	// that exist. Direct gets are what lets a replica answer.
	if c := info.Cluster; c != nil && len(c.Replicas) > 0 && c.Leader == "" {
		return nil, fmt.Errorf("stream %q has no leader", name)
	}
	info.Config.AllowDirect = false
	return &natsStream{handle: handle, info: info, subjects: r.subjects, compacted: r.opts.Source.Compacted}, nil
}

// identity is "nats", the stream's creation time and the pipeline's subjects,
// joined by spaces.
func (s *natsStream) identity() string {
	return "nats " + s.created() + " " + strings.Join(s.subjects, " ")
}

// subjectsOf returns the subjects in a position's identity, which must have passed checkIdentity.
func subjectsOf(pos change.Position) []string {
	if pos.Identity == "" {
		return nil
	}
	return strings.Split(pos.Identity, " ")[2:]
}

func (s *natsStream) created() string { return s.info.Created.UTC().Format(time.RFC3339Nano) }

// span is what the stream holds. Its positions have no resume tokens.
func (s *natsStream) span() Span {
	pos := change.Position{Partition: change.Partition{Topic: s.info.Config.Name}, Identity: s.identity()}
	span := Span{pos, pos}
	span.First.Offset = max(int64(s.info.State.FirstSeq), 1)
	span.End.Offset = int64(s.info.State.LastSeq) + 1
	if s.info.State.NumDeleted > 0 && !s.compacted {
		span.First.Backlog.End = span.End.Offset
	}
	return span
}

// origin is the position of the first message that the stream ever had.
func (s *natsStream) origin() change.Position {
	pos := s.span().End
	pos.Offset = max(int64(s.info.Config.FirstSeq), 1)
	return pos
}

// anySubject reports whether the stream's messages may have subjects that it does not list.
func (s *natsStream) anySubject() bool {
	c := s.info.Config
	return c.Mirror != nil || len(c.Sources) > 0 || c.SubjectTransform != nil
}

// shared reports whether the stream can hold messages that are not the pipeline's.
func (s *natsStream) shared() bool {
	return s.anySubject() || slices.ContainsFunc(s.info.Config.Subjects, func(own string) bool { return !coveredBy(s.subjects, own) })
}

// state requests the stream's state with the optional details that what selects.
func (s *natsStream) state(ctx context.Context, what jetstream.StreamInfoOpt) (jetstream.StreamState, error) {
	info, err := s.handle.Info(ctx, what)
	if err != nil {
		return jetstream.StreamState{}, natsError(s.info.Config.Name, err)
	}
	// Info replaces the handle's cached info, so direct gets must be disabled again.
	s.handle.CachedInfo().Config.AllowDirect = false
	return info.State, nil
}

// subjectCounts returns how many messages the stream holds of each subject of the pipeline's.
func (s *natsStream) subjectCounts(ctx context.Context) (map[string]uint64, error) {
	counts := map[string]uint64{}
	for _, pattern := range s.subjects {
		state, err := s.state(ctx, jetstream.WithSubjectFilter(pattern))
		if err != nil {
			return nil, err
		}
		maps.Copy(counts, state.Subjects)
	}
	return counts, nil
}

// checkConfig fails if the stream can never serve the pipeline.
func (s *natsStream) checkConfig() error {
	c := s.info.Config
	if c.Retention != jetstream.LimitsPolicy {
		return permanentf("stream %q has %s retention, which drops messages once they are delivered; resuming needs limits retention",
			c.Name, strings.ToLower(c.Retention.String()))
	}
	if s.anySubject() {
		return nil
	}
	for _, subject := range s.subjects {
		if !slices.ContainsFunc(c.Subjects, func(own string) bool { return overlap(own, subject) }) {
			return permanentf("stream %q cannot carry the subject %q: its subjects are %s", c.Name, subject, strings.Join(c.Subjects, ", "))
		}
	}
	return nil
}

// checkIdentity fails if the stream is another than pos was read from, or ends before it.
func (s *natsStream) checkIdentity(ctx context.Context, pos change.Position) error {
	if fields := strings.Split(pos.Identity, " "); pos.Identity != "" {
		if len(fields) < 2 || fields[0] != "nats" {
			return lostf(pos, "the position was not read from NATS")
		}
		if fields[1] != s.created() {
			same, err := s.sameMessages(ctx, pos)
			if err != nil {
				return err
			}
			if !same {
				return lostf(pos, "this is another stream of the same name: it was created at %s, and the position is from one created at %s", s.created(), fields[1])
			}
		}
	}
	if end := s.span().End.Offset; pos.Offset > end {
		return errShrunk(pos, end)
	}
	return nil
}

// sameMessages reports whether the stream's messages show it to be the one that pos was
// read from. A restore changes a stream's creation time, and so does a restart or an
// election on older servers, but each message keeps its own time to the nanosecond.
func (s *natsStream) sameMessages(ctx context.Context, pos change.Position) (bool, error) {
	token, err := s.tokenAt(ctx, pos.Offset)
	state := s.info.State
	switch {
	case err != nil:
		return false, err
	case pos.Offset == s.origin().Offset && pos.ResumeToken == 0: // nothing was read
		return true, nil
	case pos.ResumeToken != 0 && token != 0:
		return token == pos.ResumeToken, nil
	case state.Msgs == 0:
		return pos.Offset == s.span().End.Offset && timeToken(state.LastTime) == pos.ResumeToken, nil
	case pos.ResumeToken != 0 && s.span().First.Offset < pos.Offset:
		// A stream that was made since has no message as old as the last one read.
		return timeToken(state.FirstTime) <= pos.ResumeToken, nil
	}
	// Only a stream that has been restored or reopened has messages from before its creation.
	return state.FirstTime.Before(s.info.Created), nil
}

// checkStart fails unless reading can start at pos. The server does not say which
// subjects expired messages had, so any that pos has not passed count as the pipeline's.
func (s *natsStream) checkStart(ctx context.Context, pos change.Position) error {
	if err := s.checkIdentity(ctx, pos); err != nil {
		return err
	}
	if err := checkRange(pos, s.span()); err != nil && !s.compacted {
		return err
	}
	return s.checkToken(ctx, pos)
}

// checkToken fails if another message has taken the place of the one before pos.
func (s *natsStream) checkToken(ctx context.Context, pos change.Position) error {
	if pos.ResumeToken == 0 {
		return nil
	}
	token, err := s.tokenAt(ctx, pos.Offset)
	if err == nil && token != 0 && token != pos.ResumeToken {
		return lostf(pos, "the stream was cut back and written again: message %d is not the one that was read", pos.Offset-1)
	}
	return err
}

// checkSubjects fails if the pipeline has gained a subject with messages that
// pos has already passed. It must follow checkIdentity.
func (s *natsStream) checkSubjects(ctx context.Context, pos change.Position) error {
	if pos.Identity == "" {
		return nil
	}
	old := subjectsOf(pos)
	for _, pattern := range s.subjects {
		if coveredBy(old, pattern) {
			continue
		}
		state, err := s.state(ctx, jetstream.WithSubjectFilter(pattern))
		if err != nil {
			return err
		}
		for _, subject := range slices.Sorted(maps.Keys(state.Subjects)) {
			if coveredBy(old, subject) {
				continue
			}
			first, err := s.find(ctx, 1, subject)
			if err != nil {
				return err
			}
			if first < pos.Offset {
				return lostf(pos, "the subject %q was added to the pipeline, and its messages from sequence %d on would be skipped; "+
					"give it a pipeline of its own", pattern, first)
			}
		}
	}
	return nil
}

// tokenAt returns the resume token at an offset: the time of the message before it, or
// zero if that is gone.
func (s *natsStream) tokenAt(ctx context.Context, offset int64) (uint64, error) {
	if offset <= s.span().First.Offset {
		return 0, nil
	}
	msg, err := s.handle.GetMsg(ctx, uint64(offset-1))
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return 0, nil
	}
	if err != nil {
		return 0, natsError(s.info.Config.Name, err)
	}
	return timeToken(msg.Time), nil
}

func timeToken(t time.Time) uint64 { return uint64(t.UnixNano()) }

// find returns the first sequence at or after from that matches subject, or noLimit.
func (s *natsStream) find(ctx context.Context, from int64, subject string) (int64, error) {
	msg, err := s.handle.GetMsg(ctx, uint64(from), jetstream.WithGetMsgSubject(subject))
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return noLimit, nil
	}
	if err != nil {
		return 0, natsError(s.info.Config.Name, err)
	}
	return int64(msg.Sequence), nil
}

// at returns the position after the last message that is older than t. It is a
// binary search, which needs no consumer and steps over deleted messages.
func (s *natsStream) at(ctx context.Context, t time.Time) (change.Position, error) {
	pos, end := s.span().First, s.span().End.Offset
	for high := end; pos.Offset < high; {
		middle := pos.Offset + (high-pos.Offset)/2
		msg, err := s.handle.GetMsg(ctx, uint64(middle), jetstream.WithGetMsgSubject(">"))
		switch {
		case errors.Is(err, jetstream.ErrMsgNotFound):
			high = middle
		case err != nil:
			return pos, natsError(s.info.Config.Name, err)
		case msg.Time.Before(t) && int64(msg.Sequence) < end:
			pos.Offset, pos.ResumeToken = int64(msg.Sequence)+1, timeToken(msg.Time)
		default:
			high = middle
		}
	}
	return pos, nil
}
