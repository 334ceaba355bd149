package source

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ingestd/ingestd/internal/broker/brokertest"
	"github.com/ingestd/ingestd/internal/change"
)

// pinnedStream has a first message of the subject "pin", which keeps the stream's first sequence where it is.
func pinnedStream(t *testing.T, configure func(*jetstream.StreamConfig)) *brokertest.NATSBroker {
	b := brokertest.StartNATS(t, "pin", "a", "b")
	b.Configure(t, configure)
	publishNames(t, b, "pin")
	return b
}

func unchanged(*jetstream.StreamConfig) {}

func purge(t *testing.T, b *brokertest.NATSBroker, subject string) {
	must(t, b.Stream(t).Purge(t.Context(), jetstream.WithPurgeSubject(subject)))
}

func TestNATSDroppedMessagesHalt(t *testing.T) {
	for name, tc := range map[string]struct {
		configure func(*jetstream.StreamConfig)
		drop      func(*testing.T, *brokertest.NATSBroker)
		before    []string
	}{
		"limit for each subject": {
			configure: func(c *jetstream.StreamConfig) { c.MaxMsgsPerSubject = 10 },
			drop:      func(t *testing.T, b *brokertest.NATSBroker) { publish(t, b, "a", numbered(0, 100, 0)...) },
		},
		"message's TTL": {
			configure: func(c *jetstream.StreamConfig) { c.AllowMsgTTL = true },
			drop: func(t *testing.T, b *brokertest.NATSBroker) {
				orFail(b.JetStream.Publish(t.Context(), "a", []byte("2"), jetstream.WithMsgTTL(time.Second)))
				publish(t, b, "a", "3")
				for b.Stream(t).CachedInfo().State.NumDeleted == 0 {
					must(t, sleep(t.Context(), 20*time.Millisecond))
				}
			},
		},
		"purge of the last messages": {configure: unchanged, drop: func(t *testing.T, b *brokertest.NATSBroker) {
			publish(t, b, "a", "2")
			purge(t, b, "a")
		}},
		"deleted message": {configure: unchanged, before: []string{"2"}, drop: func(t *testing.T, b *brokertest.NATSBroker) {
			publish(t, b, "a", "2", "3", "4")
			must(t, b.Stream(t).DeleteMsg(t.Context(), 4))
		}},
		"purge before a later message": {configure: unchanged, drop: func(t *testing.T, b *brokertest.NATSBroker) {
			publish(t, b, "a", "2", "3")
			purge(t, b, "a")
			publish(t, b, "a", "4")
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := pinnedStream(t, tc.configure)
			publish(t, b, "a", "1")
			stored := endOf(t, b.Source(), "a")
			tc.drop(t, b)
			for _, isBounded := range []bool{bounded, live} {
				got, err := open(t, b.Source(), isBounded, "a").start(stored...).readToError()
				wantValues(t, got, tc.before...)
				wantLost(t, err, "dropped before it was read")
			}
		})
	}
}

// With this many deleted sequences behind it, the reader asks for single messages in place of their list.
func TestNATSSmallGapAmongManyDeleted(t *testing.T) {
	b := pinnedStream(t, unchanged)
	publish(t, b, "a", numbered(0, 3*listedPerProbe, 0)...)
	stored := endOf(t, b.Source(), "a")
	purge(t, b, "a")
	publishNames(t, b, "b", "a")
	c := open(t, b.Source(), bounded, "a").start(stored...)
	wantValues(t, c.readAll(), "a")

	publishNames(t, b, "a", "a")
	must(t, b.Stream(t).DeleteMsg(t.Context(), uint64(c.positions()[0].Offset)))
	_, err := open(t, b.Source(), bounded, "a").start(c.positions()...).readToError()
	wantLost(t, err, "dropped before it was read")
}

// The reader is not read from, so the server runs out of pulls and drops what it could not send.
func TestNATSLiveReaderThatFallsBehindHalts(t *testing.T) {
	for name, drop := range map[string]func(*testing.T, *brokertest.NATSBroker){
		"purge":                    func(t *testing.T, b *brokertest.NATSBroker) { purge(t, b, "a") },
		"burst of another subject": func(t *testing.T, b *brokertest.NATSBroker) { publish(t, b, "b", numbered(0, 200, 0)...) },
	} {
		t.Run(name, func(t *testing.T) {
			b := brokertest.StartNATS(t, "a", "b")
			b.Configure(t, func(c *jetstream.StreamConfig) { c.MaxMsgs = 150 })
			c := open(t, b.Source(), live, "a").start()
			publish(t, b, "a", numbered(0, 120, 100_000)...)
			drop(t, b)
			_, err := c.readToError()
			wantLost(t, err, "before they were read")
		})
	}
}

// Whether the server sends each message before it drops it is a race, which must never end in a silent loss.
func TestNATSOwnBurstIsWholeOrHalts(t *testing.T) {
	for name, configure := range map[string]func(*jetstream.StreamConfig){
		"limit for each subject": func(c *jetstream.StreamConfig) { c.MaxMsgsPerSubject = 1 },
		"limit for the stream":   func(c *jetstream.StreamConfig) { c.MaxMsgs = 2 },
	} {
		t.Run(name, func(t *testing.T) {
			b := pinnedStream(t, configure)
			c := open(t, b.Source(), live, "a").start(endOf(t, b.Source(), "a")...)
			want := numbered(0, 2000, 0)
			publish(t, b, "a", want...)
			c.wantWholeOrLost(b, want)
		})
	}
}

// The server often pushes these few messages out before it sends them, which only the publish counter can show.
func TestNATSMessagesWithinAnotherSubjectsBurstAreWholeOrHalt(t *testing.T) {
	b := pinnedStream(t, func(c *jetstream.StreamConfig) { c.MaxMsgs = 10 })
	c := open(t, b.Source(), live, "a").start(endOf(t, b.Source(), "a")...)
	want := numbered(0, 10, 0)
	for _, value := range want {
		for i := range 1000 {
			subject := "b"
			if i == 500 {
				subject = "a"
			}
			orFail(b.JetStream.PublishAsync(subject, []byte(value)))
		}
		<-b.JetStream.PublishAsyncComplete()
	}
	c.wantWholeOrLost(b, want)
}

// wantWholeOrLost reads to the stream's end, or to a halt that has skipped none of the values.
func (c *client) wantWholeOrLost(b *brokertest.NATSBroker, want []string) {
	c.t.Helper()
	var got []change.Message
	for last := int64(b.Stream(c.t).CachedInfo().State.LastSeq); c.positions()[0].Offset <= last; {
		messages, err := c.next()
		if errors.As(err, new(*LostError)) {
			want = want[:len(got)]
			break
		}
		must(c.t, err)
		got = append(got, messages...)
	}
	wantValues(c.t, got, want...)
}

// A duplicate is observed and never stored, which must not be held against a later gap.
func TestNATSPublishCounterForgetsWhatTheStreamRefused(t *testing.T) {
	b := pinnedStream(t, func(c *jetstream.StreamConfig) { c.MaxMsgs = 10 })
	hasty := testTiming
	hasty.storeDelay = 0
	c := openAt(t, hasty, b.Source(), live, "a").start(endOf(t, b.Source(), "a")...)
	for range 2 {
		orFail(b.JetStream.Publish(t.Context(), "a", []byte("1"), jetstream.WithMsgID("one")))
	}
	wantValues(t, c.read(1), "1")
	// Each of these ends in a skip: the first notes what was observed, and the second that it stayed so.
	for _, burst := range []int{1, 1, 100} {
		publish(t, b, "b", numbered(0, burst, 0)...)
		end := int64(b.Stream(t).CachedInfo().State.LastSeq) + 1
		c.readUntil(func([]change.Message) bool { return c.positions()[0].Offset == end })
	}
}

func TestNATSOtherSubjectsDoNotHaltALiveReader(t *testing.T) {
	for name, tc := range map[string]struct {
		configure func(*jetstream.StreamConfig)
		purged    bool
	}{
		"limit for the stream":   {configure: func(c *jetstream.StreamConfig) { c.MaxMsgs = 50 }},
		"limit for each subject": {configure: func(c *jetstream.StreamConfig) { c.MaxMsgsPerSubject = 2 }},
		"purge":                  {configure: unchanged, purged: true},
	} {
		t.Run(name, func(t *testing.T) {
			b := pinnedStream(t, tc.configure)
			c := open(t, b.Source(), live, "a").start(endOf(t, b.Source(), "a")...)
			burst := func() {
				publish(t, b, "b", numbered(0, 500, 0)...)
				if tc.purged {
					purge(t, b, "b")
				}
			}
			for _, value := range numbered(0, 3, 0) {
				burst()
				publish(t, b, "a", value)
				wantValues(t, c.read(1), value)
			}
			burst()
			end := int64(b.Stream(t).CachedInfo().State.LastSeq) + 1
			c.readUntil(func([]change.Message) bool { return c.positions()[0].Offset == end })
			wantValues(t, open(t, b.Source(), bounded, "a").start(c.positions()...).readAll())
		})
	}
}

func TestNATSFirstReadAcceptsOnlyEarlierGaps(t *testing.T) {
	b := pinnedStream(t, unchanged)
	publish(t, b, "a", "1", "2", "3", "4")
	publishNames(t, b, "b")
	must(t, b.Stream(t).DeleteMsg(t.Context(), 3))
	c := open(t, b.Source(), bounded, "a").start()
	begun := c.positions()
	wantValues(t, c.readAll(), "1", "3", "4")
	// This is what is stored after the first message of a chunk.
	within := slices.Clone(begun)
	within[0].Offset = 3

	purge(t, b, "b")
	wantValues(t, open(t, b.Source(), bounded, "a").start(within...).readAll(), "3", "4")
	must(t, b.Stream(t).DeleteMsg(t.Context(), 4))
	for _, stored := range [][]change.Position{begun, within} {
		_, err := open(t, b.Source(), bounded, "a").start(stored...).readToError()
		wantLost(t, err, "1 of the pipeline's messages")
	}
}

func TestNATSAwaitedStreamThatWasTrimmedHalts(t *testing.T) {
	b := brokertest.StartNATS(t, "a")
	publish(t, b, "a", "1", "2")
	must(t, b.Stream(t).Purge(t.Context(), jetstream.WithPurgeKeep(1)))
	wantLost(t, open(t, b.Source(), live, "a").tryStart(change.Position{Partition: change.Partition{Topic: brokertest.Stream}}), "expired")
}

// The server that the tests run keeps a stream's creation time, so it is the position's that differs.
func TestNATSChangedCreationTimeIsTheSameStream(t *testing.T) {
	for name, trim := range map[string]func(*testing.T, *brokertest.NATSBroker){
		"last message read is there": func(*testing.T, *brokertest.NATSBroker) {},
		"only an earlier one is":     func(t *testing.T, b *brokertest.NATSBroker) { must(t, b.Stream(t).DeleteMsg(t.Context(), 2)) },
	} {
		t.Run(name, func(t *testing.T) {
			b := brokertest.StartNATS(t, "a")
			publish(t, b, "a", "1", "2")
			stored := endOf(t, b.Source(), "a")
			identity := stored[0].Identity
			stored[0].Identity = strings.Replace(identity, "nats 2", "nats 1", 1)
			trim(t, b)
			publish(t, b, "a", "3")
			c := open(t, b.Source(), bounded, "a").start(stored...)
			wantValues(t, c.readAll(), "3")
			if got := c.positions()[0].Identity; got != identity {
				t.Fatalf("the identity is %q, want %q", got, identity)
			}
		})
	}
}

// Here every message that was read is gone, so only the stream's own times can tell.
func TestNATSTrimmedStreamWithAnotherCreationTime(t *testing.T) {
	at := func(second int64) time.Time { return time.Unix(second, 0) }
	pos := change.Position{Offset: 3, ResumeToken: timeToken(at(10))}
	for name, tc := range map[string]struct {
		state jetstream.StreamState
		same  bool
	}{
		"restored":            {jetstream.StreamState{Msgs: 1, FirstSeq: 3, LastSeq: 3, FirstTime: at(11)}, true},
		"made again":          {jetstream.StreamState{Msgs: 1, FirstSeq: 3, LastSeq: 3, FirstTime: at(21)}, false},
		"restored, empty":     {jetstream.StreamState{FirstSeq: 3, LastSeq: 2, LastTime: at(10)}, true},
		"made again, emptied": {jetstream.StreamState{FirstSeq: 3, LastSeq: 2, LastTime: at(21)}, false},
	} {
		s := natsStream{info: &jetstream.StreamInfo{Created: at(20), State: tc.state}}
		if same, err := s.sameMessages(t.Context(), pos); same != tc.same || err != nil {
			t.Errorf("%s: got %v and %v, want %v", name, same, err, tc.same)
		}
	}
}
